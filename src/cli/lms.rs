//! The reference server's command line.

use std::process::ExitCode;

use clap::Parser;
use tracing::level_filters::LevelFilter;

use super::{Failure, Logging, exit};

/// A reference location management server (3GPP TS 23.280 clause 10.9, TS 24.283)
#[derive(Parser)]
#[command(name = "lms", version)]
pub(super) struct Lms {
    #[command(flatten)]
    logging: Logging,
}

/// The whole of `lms`.
pub fn main() -> ExitCode {
    Lms::parse().logging.start(LevelFilter::INFO);
    exit("lms", Err(Failure::usage("no command is built yet")))
}
