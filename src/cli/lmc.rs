//! The agent's command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::{
    AgentFile, Logging, ask, demo, event, exit, export, fixes, fleet, manual, replay, run, status,
};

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
    /// Run the agent until it is stopped
    Run(AgentFile),
    Replay(replay::Args),
    Demo(demo::Args),
    Fixes(fixes::Args),
    Status(status::Args),
    Event(event::Args),
    Export(export::Args),
    /// Check a configuration, and the files that it names
    Check(AgentFile),
    Ask(ask::Args),
    Fleet(fleet::Args),
    #[command(hide = true)]
    Manual(manual::Args),
}

/// The whole of `lmc`.
pub fn main() -> ExitCode {
    let Lmc { command, logging } = Lmc::parse();
    logging.start(match command {
        Command::Run(_) => LevelFilter::INFO,
        // A replay tells its own story, in virtual time.
        Command::Replay(_) | Command::Demo(_) => LevelFilter::ERROR,
        // A thousand devices would each warn of every outage.
        Command::Fleet(_) => LevelFilter::ERROR,
        _ => LevelFilter::WARN,
    });
    let result = match command {
        Command::Fixes(args) => fixes::run(args),
        Command::Run(file) => run::run(&file),
        Command::Check(file) => run::check(&file),
        Command::Status(args) => status::run(args),
        Command::Event(args) => event::run(args),
        Command::Export(args) => export::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Ask(args) => ask::run(args),
        Command::Fleet(args) => fleet::run(args),
        Command::Manual(args) => manual::run(args),
    };
    exit("lmc", result)
}
