//! Arguments and printing. Results go to standard output and logs to standard error.

#[cfg(feature = "daemon")]
mod lmc;
#[cfg(feature = "server")]
mod lms;
mod log;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

#[cfg(feature = "daemon")]
pub use lmc::main as lmc;
#[cfg(feature = "server")]
pub use lms::main as lms;
use log::LogWriter;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::support::file::FileError;

/// Why a command did not succeed.
#[derive(Debug)]
enum Failure {
    /// Bad usage or configuration: exit 2.
    Usage(String),
    /// Anything else: exit 1.
    Failed(String),
    /// The reader of our output has all it wants, as with `| head`.
    OutputClosed,
}

impl Failure {
    fn usage(reason: impl Display) -> Self {
        Self::Usage(reason.to_string())
    }

    fn failed(reason: impl Display) -> Self {
        Self::Failed(reason.to_string())
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        Self::usage(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::OutputClosed
        } else {
            Self::failed(error)
        }
    }
}

/// With standard error closed, the command still does its work.
#[cfg(feature = "daemon")]
fn warn(warning: impl Display) {
    let _ = writeln!(io::stderr(), "warning: {warning}");
}

fn exit(program: &str, result: Result<(), Failure>) -> ExitCode {
    let (code, reason) = match result {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Failed(reason)) => (1, reason),
        Err(Failure::Usage(reason)) => (2, reason),
    };
    // With standard error gone too, the exit code is all that is left.
    let _ = writeln!(io::stderr(), "{program}: {reason}");
    ExitCode::from(code)
}

#[derive(clap::Args)]
struct Logging {
    /// How much to log: off, error, warn, info or debug. Only debug shows positions [env: RUST_LOG]
    #[arg(long, global = true, value_name = "LEVEL")]
    log: Option<Targets>,
}

impl Logging {
    fn start(self, default: LevelFilter) {
        let asked = self.log.or_else(|| Self::from_environment(default)).unwrap_or_else(|| {
            // What is odd about a log is worth knowing even in a quiet command.
            let readers = [
                "mcloc::input::nmea",
                "mcloc::input::gpx",
                "mcloc::input::log",
                "mcloc::input::recording",
            ];
            let level = default.max(LevelFilter::WARN);
            Targets::new().with_default(default).with_targets(readers.map(|it| (it, level)))
        });
        // The dependencies' traces quote URLs and headers, which hold secrets.
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), LevelFilter::TRACE);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(|| LogWriter)
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            .log_internal_errors(false);
        tracing_subscriber::registry().with(lines).with(asked).with(ours).init();
    }

    /// The variable may be meant for another program, and must then neither stop nor silence this one.
    fn from_environment(default: LevelFilter) -> Option<Targets> {
        let text = std::env::var("RUST_LOG").ok().filter(|text| !text.trim().is_empty())?;
        let asked: Targets = text.parse().ok()?;
        let level = asked.default_level().unwrap_or(default);
        Some(asked.with_default(level))
    }
}

/// Runs a command's asynchronous part on this thread.
fn block_on<T>(task: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(task);
    // A read of standard input cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}
