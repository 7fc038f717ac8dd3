//! `lmc run` and `lmc check`.

use std::io::{self, Write};

use super::{AgentFile, Failure, block_on};
use crate::daemon::{self, Config};

pub(super) fn run(file: &AgentFile) -> Result<(), Failure> {
    let config = Config::load(&file.config)?;
    block_on(async { daemon::run(config).await.map_err(Failure::failed) })
}

pub(super) fn check(file: &AgentFile) -> Result<(), Failure> {
    let Config { settings, gnss, modem, .. } = Config::load(&file.config)?;
    for warning in gnss.warning().into_iter().chain(modem.and_then(|modem| modem.warning())) {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    let (path, users) = (file.config.display(), settings.mc_service_ids.join(", "));
    Ok(writeln!(
        io::stdout(),
        "{path} is valid: {users} reads {} and reports to {}",
        gnss.source,
        settings.api_root
    )?)
}
