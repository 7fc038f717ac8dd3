//! How the core takes up what an earlier run has left: at its start, or when the store opens late.

use std::path::PathBuf;

use serde_json::Value;
use tracing::{info, warn};

use super::Core;
use super::delivery::Delivery;
use super::now::Now;
use super::reporting::{Origin, Reporting};
use super::settings::Settings;
use super::spool::Spool;
use super::store::Session;
use crate::model::Configuration;

/// Why an agent cannot start. A store that is damaged or cannot be written is no such reason.
#[derive(Debug, thiserror::Error)]
#[error("the store {}: {reason}", path.display())]
pub struct OpenError {
    path: PathBuf,
    reason: String,
}

impl Core {
    /// `read_configuration` decodes the document that the adapter gave to
    /// [`handle_configuration`](Self::handle_configuration) in an earlier run.
    pub fn open(
        settings: Settings,
        now: Now,
        read_configuration: impl FnOnce(&Value) -> Result<Configuration, String>,
    ) -> Result<Self, OpenError> {
        let mut spool = Spool::open(&settings, now.uptime)
            .map_err(|reason| OpenError { path: settings.store.clone(), reason })?;
        spool.ensure_client_id(now.uptime, settings.seeds.client_id);
        let mut reporting = Reporting::new(now, &settings);
        restore(&mut reporting, &spool, read_configuration);
        let is_cancelled = reporting.configuration().is_cancelled;
        Ok(Self {
            delivery: Delivery::new(&settings, now.uptime, &mut spool, is_cancelled),
            client_id: spool.client_id().into(),
            capabilities: settings.capabilities,
            reporting,
            spool,
            has_logged_on: false,
            last_alert: None,
            mc_service_ids: settings.mc_service_ids,
        })
    }

    /// Takes up a store that has opened since the last call, as [`open`](Self::open) would have.
    /// An adapter calls this before it polls. If this gives `true`, the client id has changed, and
    /// perhaps the configuration.
    pub fn take_up_store(
        &mut self,
        now: Now,
        read_configuration: impl FnOnce(&Value) -> Result<Configuration, String>,
    ) -> bool {
        if !self.spool.take_found_more() {
            return false;
        }
        let origin = self.reporting.origin();
        let is_other_store = self.client_id != self.spool.client_id();
        if is_other_store {
            self.client_id = self.spool.client_id().into();
            info!("took up the store, which has opened late, and its client id {}", self.client_id);
            restore(&mut self.reporting, &self.spool, read_configuration);
        }
        self.delivery.take_up_store(now.uptime, &mut self.spool, self.reporting.configuration());
        if self.reporting.origin() != origin {
            self.repeat_log_on(now);
        }
        is_other_store
    }
}

/// Gives `reporting` what the store has kept. A configuration of this run stays in force.
fn restore(
    reporting: &mut Reporting,
    spool: &Spool,
    read_configuration: impl FnOnce(&Value) -> Result<Configuration, String>,
) {
    let Session { configuration, area_sides, .. } = spool.session();
    let document = configuration.as_ref().filter(|_| reporting.origin() != Origin::Server);
    let given = document.map(read_configuration).transpose().unwrap_or_else(|invalid| {
        warn!("the stored configuration is unusable, and is left aside until the server sends one: {invalid}");
        None
    });
    reporting.restore(given, area_sides, spool.last_position());
}
