//! The reference server's command line.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::{Failure, Logging, block_on, exit};
use crate::server::driver::{self, Config, Trace};
use crate::server::init::{self, Plan};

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
    /// Write a server's configuration, certificate and tokens, and a folder for its first device
    Init(Init),
    /// Check a configuration and the files that it names
    Check {
        /// The server's configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

#[derive(clap::Args)]
struct Init {
    /// A folder that is new or empty
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The DNS name or IP address that devices call. Repeat it for the server's other names
    #[arg(long, value_name = "NAME", required = true, value_parser = init::host)]
    host: Vec<url::Host>,
    /// The port to listen on
    #[arg(long, default_value_t = 8480, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The MC service ID of the first device
    #[arg(long, value_name = "ID", default_value = "sip:unit7@mcptt.example.org", value_parser = init::device_id)]
    device: String,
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
    let Lms { command, logging } = Lms::parse();
    logging.start(LevelFilter::INFO);
    let result = match command {
        Command::Serve(args) => serve(args),
        Command::Init(args) => initialise(args),
        Command::Check { config } => check(&config),
    };
    exit("lms", result)
}

fn initialise(args: Init) -> Result<(), Failure> {
    let plan = Plan { hosts: args.host, port: args.port, device_id: args.device };
    let at = |name| args.folder.join(name).display().to_string();
    plan.write(&args.folder).map_err(|error| {
        let reason = format!("{}: {error}", args.folder.display());
        match error.kind() {
            io::ErrorKind::AlreadyExists => Failure::Usage(reason),
            _ => Failure::Failed(reason),
        }
    })?;
    Ok(writeln!(
        io::stdout(),
        "Wrote a server for {root}. Next:

1. Start it, and let TCP port {port} through to it:
     lms serve --config {config}
2. Copy {device} to the device, name its receiver in lmc.toml, and there:
     lmc run --config device/lmc.toml
3. Here, ask where it is:
     lmc ask location {id} --api-root https://127.0.0.1:{port} --ca-file {ca} --token-file {token}",
        root = plan.api_root(),
        port = plan.port,
        id = plan.device_id,
        config = at("lms.toml"),
        device = at("device"),
        ca = at("ca.pem"),
        token = at("dispatch.token"),
    )?)
}

fn check(path: &Path) -> Result<(), Failure> {
    let config = Config::load(path)?;
    Ok(writeln!(io::stdout(), "{} is valid: {}", path.display(), config.summary())?)
}

fn serve(args: Serve) -> Result<(), Failure> {
    let config = Config::load(&args.config)?;
    let open = |path: PathBuf| {
        Trace::append_to(&path)
            .map_err(|error| Failure::usage(format!("{}: {error}", path.display())))
    };
    let trace = args.wire.map(open).transpose()?.unwrap_or_default();
    block_on(async { driver::run(config, trace).await.map_err(Failure::failed) })
}
