//! Carries SIP: does what the adapter asks of sockets, password and tokens.

mod config;
mod connection;
mod endpoint;
mod probe;
mod sockets;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use config::{SipDestination, Tables};
use endpoint::SipEndpoint;
use status::{Details, NO_GROUP};

use super::destination::{Common, Destination, Found, Gauge, Protocol};
use super::endpoint::{BoxFuture, Endpoint, StartError};
use super::snapshot::Snapshot;
use super::tls_clock::TlsClock;
use crate::agent::Now;
use crate::protocol::sip::AlarmStanding;
use crate::support::file::{FileError, TextFile};

pub(super) struct Sip;

impl Protocol for Sip {
    fn name(&self) -> &'static str {
        "SIP"
    }

    fn table(&self) -> &'static str {
        config::TABLE
    }

    fn check_syntax(&self, file: &TextFile) -> Result<(), FileError> {
        file.toml::<Tables>().map(drop)
    }

    fn load(&self, file: &TextFile, common: &Common) -> Result<Box<dyn Destination>, FileError> {
        Ok(Box::new(file.toml::<Tables>()?.sip.load(file, common)?))
    }

    fn status_lines(&self, snapshot: &Snapshot) -> Vec<(&'static str, String)> {
        Details::of(snapshot).map(Details::lines).unwrap_or_default()
    }

    fn alert_warning(&self, snapshot: &Snapshot) -> Option<&'static str> {
        (Details::of(snapshot)?.alarm == AlarmStanding::NoGroup).then_some(NO_GROUP)
    }

    fn gauges(&self, snapshot: &Snapshot) -> Vec<Gauge> {
        Details::of(snapshot).map(Details::gauges).unwrap_or_default()
    }
}

impl Destination for SipDestination {
    fn table(&self) -> &'static str {
        config::TABLE
    }

    fn describe(&self) -> String {
        format!("{} through {}", self.settings.server, self.proxy.url)
    }

    fn warning(&self) -> Option<&'static str> {
        self.settings.alert_group.is_none().then_some(NO_GROUP)
    }

    fn open(
        self: Box<Self>,
        now: Now,
        tls_clock: &Arc<TlsClock>,
    ) -> Result<Box<dyn Endpoint>, StartError> {
        Ok(Box::new(SipEndpoint::open(self.judging_certificates_by(tls_clock), now)?))
    }

    fn probe(self: Box<Self>, tls_clock: Arc<TlsClock>, _: bool) -> BoxFuture<'static, Found> {
        Box::pin(probe::call(self.judging_certificates_by(&tls_clock)))
    }

    #[cfg(feature = "tools")]
    fn join_fleet(&mut self, _: &TextFile) -> Result<super::destination::FleetMember, FileError> {
        let core = &mut self.settings.core;
        (core.durability, core.keeps_notices) = (crate::agent::store::Durability::Unsynced, true);
        let hands_over_history = core.capabilities.handover != crate::agent::Handover::None;
        let store = core.store.clone();
        Ok(super::destination::FleetMember { store, listens: false, hands_over_history })
    }
}
