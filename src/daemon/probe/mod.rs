//! `lmc check --probe`: tries the receiver, the modem and each destination once.

mod devices;

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::config::Config;
use super::control;
use super::destination::Found;
use super::tls_clock::TlsClock;

pub(crate) struct Finding {
    pub part: &'static str,
    pub found: Found,
}

/// Fails if an agent may be running and cannot be asked.
pub(crate) async fn probe(config: Config) -> io::Result<Vec<Finding>> {
    let Config { destinations, gnss, modem, control_socket, .. } = config;
    let running = match control::status(&control_socket) {
        Ok(snapshot) => Some(snapshot.agent),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    // A second reader would take bytes away from a running agent.
    let heard = match &running {
        Some(status) => devices::from_status(status, &gnss, modem.as_ref()),
        None => devices::listen(gnss, modem).await,
    };
    let tls_clock = Arc::<TlsClock>::default();
    heard.time.into_iter().for_each(|time| tls_clock.note_fix(time));
    let mut findings = vec![Finding { part: "receiver", found: heard.receiver }];
    findings.extend(heard.modem.map(|found| Finding { part: "modem", found }));
    for (index, destination) in destinations.into_iter().enumerate() {
        let part = if index == 0 { "server" } else { destination.table() };
        let found = destination.probe(tls_clock.clone(), running.is_some()).await;
        findings.push(Finding { part, found });
    }
    Ok(findings)
}
