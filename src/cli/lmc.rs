//! The agent's command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::{Logging, ask, exit, fixes};

/// A location agent for mission-critical devices (3GPP TS 23.280 clause 10.9, TS 24.283)
#[derive(Parser)]
#[command(name = "lmc", version)]
pub(super) struct Lmc {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    Fixes(fixes::Args),
    Ask(ask::Args),
}

/// The whole of `lmc`.
pub fn main() -> ExitCode {
    let Lmc { command, logging } = Lmc::parse();
    logging.start(LevelFilter::WARN);
    let result = match command {
        Command::Fixes(args) => fixes::run(args),
        Command::Ask(args) => ask::run(args),
    };
    exit("lmc", result)
}
