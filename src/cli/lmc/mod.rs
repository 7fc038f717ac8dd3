//! The agent's command line.

mod alert;
mod check;
mod event;
mod export;
mod fixes;
mod run;
mod status;
#[cfg(feature = "tools")]
mod tools;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::{Failure, Logging, block_on, exit};

/// A location agent for mission-critical devices (3GPP TS 23.280 clause 10.9, TS 24.283)
#[derive(Parser)]
#[command(name = "lmc", version)]
struct Lmc {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent until it is stopped
    Run(AgentFile),
    Fixes(fixes::Args),
    Status(status::Args),
    Event(event::Args),
    Export(export::Args),
    Check(check::Args),
    #[cfg(feature = "tools")]
    #[command(flatten)]
    Tool(Box<tools::Command>),
}

/// The argument of every command that is, or speaks to, an agent.
#[derive(clap::Args)]
struct AgentFile {
    /// The agent's configuration
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

/// The whole of `lmc`.
pub fn main() -> ExitCode {
    let Lmc { command, logging } = Lmc::parse();
    logging.start(match &command {
        Command::Run(_) => LevelFilter::INFO,
        #[cfg(feature = "tools")]
        Command::Tool(tool) => tool.log_level(),
        _ => LevelFilter::WARN,
    });
    let result = match command {
        Command::Fixes(args) => fixes::run(args),
        Command::Run(file) => run::run(&file),
        Command::Check(args) => check::run(args),
        Command::Status(args) => status::run(args),
        Command::Event(args) => event::run(args),
        Command::Export(args) => export::run(args),
        #[cfg(feature = "tools")]
        Command::Tool(tool) => tool.run(),
    };
    exit("lmc", result)
}
