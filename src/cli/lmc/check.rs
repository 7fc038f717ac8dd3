//! `lmc check`.

use std::io::{self, Write};

use super::{AgentFile, Failure, block_on};
use crate::cli::warn;
use crate::daemon::{self, Config, Finding};

/// Check a configuration, and the files that it names
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    file: AgentFile,
    /// Also listen to the receiver and the modem for a few seconds, and try the server
    #[arg(long)]
    probe: bool,
}

pub(super) fn run(Args { file, probe }: Args) -> Result<(), Failure> {
    let config = Config::load(&file.config)?;
    let Config { mc_service_ids, destinations, gnss, modem, .. } = &config;
    for warning in gnss.warning().into_iter().chain(modem.as_ref().and_then(|it| it.warning())) {
        warn(warning);
    }
    destinations.iter().filter_map(|it| it.warning()).for_each(warn);
    config.unused_store().into_iter().for_each(warn);
    let path = file.config.display();
    let users =
        if mc_service_ids.is_empty() { "the device".into() } else { mc_service_ids.join(", ") };
    let servers = Vec::from_iter(destinations.iter().map(|it| it.describe()));
    let (source, server) = (&gnss.source, servers.join(" and "));
    writeln!(io::stdout(), "{path} is valid: {users} reads {source} and reports to {server}")?;
    if !probe {
        return Ok(());
    }
    let findings = block_on(async { daemon::probe(config).await.map_err(Failure::failed) })?;
    let printed = findings.iter().try_for_each(print);
    let failed: Vec<_> = findings.iter().filter(|it| it.found.is_err()).map(|it| it.part).collect();
    if failed.is_empty() {
        return Ok(printed?);
    }
    Err(Failure::failed(format!("the probe failed for: {}", failed.join(", "))))
}

fn print(Finding { part, found }: &Finding) -> io::Result<()> {
    let (result, text) = match found {
        Ok(text) => ("ok", text),
        Err(text) => ("FAILED", text),
    };
    // A finding quotes the server and the modem, whose text must not steer a terminal.
    writeln!(io::stdout(), "{part:<9} {result:<7} {}", text.replace(char::is_control, " "))
}
