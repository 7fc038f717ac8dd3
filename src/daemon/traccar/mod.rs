//! Carries the OsmAnd protocol to a Traccar server.

mod config;
mod endpoint;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use config::{TABLE, Tables, TraccarDestination};
use endpoint::TraccarEndpoint;

use super::destination::{Common, Destination, Found, Protocol};
use super::endpoint::{BoxFuture, Endpoint, StartError};
use super::tls_clock::TlsClock;
use crate::agent::Now;
use crate::protocol::traccar::verdict;
use crate::support::file::{FileError, TextFile};
use crate::support::net::Names;
use crate::support::system;

pub(super) struct Traccar;

impl Protocol for Traccar {
    fn name(&self) -> &'static str {
        "Traccar"
    }

    fn table(&self) -> &'static str {
        TABLE
    }

    fn is_mc_server(&self) -> bool {
        false
    }

    /// Also when Traccar is alone, so that no change of tables gives it an MC server's reports.
    fn store(&self, configured: &Path) -> PathBuf {
        let mut name = configured.file_stem().unwrap_or_default().to_owned();
        name.push("-traccar");
        if let Some(extension) = configured.extension() {
            name.push(".");
            name.push(extension);
        }
        configured.with_file_name(name)
    }

    fn check_syntax(&self, file: &TextFile) -> Result<(), FileError> {
        file.toml::<Tables>().map(drop)
    }

    fn load(&self, file: &TextFile, common: &Common) -> Result<Box<dyn Destination>, FileError> {
        Ok(Box::new(file.toml::<Tables>()?.traccar.load(file, common)?))
    }
}

impl Destination for TraccarDestination {
    fn table(&self) -> &'static str {
        TABLE
    }

    fn describe(&self) -> String {
        format!("Traccar at {}", self.settings.url)
    }

    fn open(
        self: Box<Self>,
        now: Now,
        tls_clock: &Arc<TlsClock>,
    ) -> Result<Box<dyn Endpoint>, StartError> {
        let names = Names::default().saved_beside(&self.settings.core.store);
        let client = self.client(names, tls_clock);
        Ok(Box::new(TraccarEndpoint::open(self.settings, client, now)?))
    }

    fn probe(self: Box<Self>, tls_clock: Arc<TlsClock>, _: bool) -> BoxFuture<'static, Found> {
        Box::pin(async move {
            let outcome =
                self.client(Names::default(), &tls_clock).send(self.settings.probe()).await;
            let url = &self.settings.url;
            match verdict(&outcome, system::time()).cause() {
                None => Ok(format!("{url} knows this device")),
                Some(cause) => Err(format!("{url}: {cause}")),
            }
        })
    }

    #[cfg(feature = "tools")]
    fn join_fleet(&mut self, _: &TextFile) -> Result<super::destination::FleetMember, FileError> {
        let core = &mut self.settings.core;
        (core.durability, core.keeps_notices) = (crate::agent::store::Durability::Unsynced, true);
        let store = core.store.clone();
        Ok(super::destination::FleetMember { store, listens: false, hands_over_history: true })
    }
}
