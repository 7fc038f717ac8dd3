//! The commands for labs and CI, which a device's build leaves out.

mod ask;
mod demo;
mod fleet;
mod manual;
mod replay;
mod time;

use tracing::level_filters::LevelFilter;

use crate::cli::{Failure, block_on};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    Replay(replay::Args),
    Demo(demo::Args),
    Ask(ask::Args),
    Fleet(fleet::Args),
    #[command(hide = true)]
    Manual(manual::Args),
}

impl Command {
    pub fn log_level(&self) -> LevelFilter {
        match self {
            // A replay prints what happened itself, with virtual times.
            Self::Replay(_) | Self::Demo(_) => LevelFilter::ERROR,
            // A thousand devices would each warn of every outage.
            Self::Fleet(_) => LevelFilter::ERROR,
            Self::Ask(_) | Self::Manual(_) => LevelFilter::WARN,
        }
    }

    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Replay(args) => replay::run(args),
            Self::Demo(args) => demo::run(args),
            Self::Ask(args) => ask::run(args),
            Self::Fleet(args) => fleet::run(args),
            Self::Manual(args) => manual::run(args),
        }
    }
}
