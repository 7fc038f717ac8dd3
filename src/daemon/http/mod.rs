//! Carries TS 24.283: makes the agent's calls, and listens for the server's.

mod address;
mod callbacks;
mod client;
mod config;
mod endpoint;
mod probe;
#[cfg(feature = "tools")]
mod receipts;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use config::{HttpDestination, Tables};
use endpoint::HttpEndpoint;

use super::destination::{Common, Destination, Found, Protocol};
use super::endpoint::{BoxFuture, Endpoint, StartError};
use super::tls_clock::TlsClock;
use crate::agent::Now;
use crate::support::file::{FileError, TextFile};

pub(super) struct Http;

impl Protocol for Http {
    fn name(&self) -> &'static str {
        "TS 24.283"
    }

    fn table(&self) -> &'static str {
        "server"
    }

    fn other_keys(&self) -> &'static [&'static str] {
        &["callback", "history.max-page-reports"]
    }

    fn check_syntax(&self, file: &TextFile) -> Result<(), FileError> {
        file.toml::<Tables>().map(drop)
    }

    fn load(&self, file: &TextFile, common: &Common) -> Result<Box<dyn Destination>, FileError> {
        Ok(Box::new(file.toml::<Tables>()?.load(file, common)?))
    }
}

impl Destination for HttpDestination {
    fn table(&self) -> &'static str {
        Http.table()
    }

    fn describe(&self) -> String {
        self.settings.api_root.to_string()
    }

    fn open(
        self: Box<Self>,
        now: Now,
        tls_clock: &Arc<TlsClock>,
    ) -> Result<Box<dyn Endpoint>, StartError> {
        Ok(Box::new(HttpEndpoint::open(self.judging_certificates_by(tls_clock), now)?))
    }

    fn probe(
        self: Box<Self>,
        tls_clock: Arc<TlsClock>,
        is_agent_running: bool,
    ) -> BoxFuture<'static, Found> {
        Box::pin(probe::call(self.judging_certificates_by(&tls_clock), is_agent_running))
    }

    #[cfg(feature = "tools")]
    fn join_fleet(
        &mut self,
        file: &TextFile,
    ) -> Result<super::destination::FleetMember, FileError> {
        let Self { settings, callbacks, .. } = self;
        if !settings.extensions {
            return Err(file.fault("server.extensions", "a fleet counts reports by their ext.id"));
        }
        settings.durability = crate::agent::store::Durability::Unsynced;
        settings.keeps_notices = true;
        let (store, listens) = (settings.store.clone(), callbacks.is_some());
        Ok(super::destination::FleetMember { store, listens, hands_over_history: true })
    }
}
