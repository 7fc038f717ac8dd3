//! `lmc run`.

use super::{AgentFile, Failure, block_on};
use crate::daemon::{self, Config};

pub(super) fn run(file: &AgentFile) -> Result<(), Failure> {
    let config = Config::load(&file.config)?;
    block_on(async { daemon::run(config).await.map_err(Failure::failed) })
}
