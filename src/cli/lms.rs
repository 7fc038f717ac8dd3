//! The reference server's command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::{Failure, Logging, block_on, exit};
use crate::server::driver::{self, Config, Trace};

/// A reference location management server (3GPP TS 23.280 clause 10.9, TS 24.283)
#[derive(Parser)]
#[command(name = "lms", version)]
pub(super) struct Lms {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Serve devices, requesters and partner systems until stopped
    Serve(Serve),
}

#[derive(clap::Args)]
struct Serve {
    /// The server's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Add every TS 24.283 message to this file as a line of JSON. It holds positions, but no secret
    #[arg(long, value_name = "FILE")]
    wire: Option<PathBuf>,
}

/// The whole of `lms`.
pub fn main() -> ExitCode {
    let Lms { command: Command::Serve(args), logging } = Lms::parse();
    logging.start(LevelFilter::INFO);
    exit("lms", run(args))
}

fn run(args: Serve) -> Result<(), Failure> {
    let config = Config::load(&args.config)?;
    let open = |path: PathBuf| {
        Trace::append_to(&path)
            .map_err(|error| Failure::usage(format!("{}: {error}", path.display())))
    };
    let trace = args.wire.map(open).transpose()?.unwrap_or_default();
    block_on(async { driver::run(config, trace).await.map_err(Failure::failed) })
}
