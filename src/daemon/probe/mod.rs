//! `lmc check --probe`: tries the receiver, the modem and the server once.

mod devices;

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::tls_clock::TlsClock;
use super::{Config, Peer, control, http};

/// What was found of one part, in plain words.
pub(super) type Found = Result<String, String>;

pub(crate) struct Finding {
    pub part: &'static str,
    pub found: Found,
}

/// Fails if an agent may be running and cannot be asked.
pub(crate) async fn probe(config: Config) -> io::Result<Vec<Finding>> {
    let Config { peer, gnss, modem, control_socket, .. } = config;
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
    let server = match peer {
        Peer::Http(settings, uplink) => {
            http::probe::call(&settings, *uplink, &tls_clock, running.is_some()).await
        }
        #[cfg(feature = "sip")]
        Peer::Sip(peer) => super::sip::probe(*peer, tls_clock).await,
    };
    let parts =
        [("receiver", Some(heard.receiver)), ("modem", heard.modem), ("server", Some(server))];
    Ok(parts
        .into_iter()
        .filter_map(|(part, found)| Some(Finding { part, found: found? }))
        .collect())
}
