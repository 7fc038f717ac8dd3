//! The agent's core. It has no socket, clock or thread: it is told what happened (`handle_*`), and
//! asked what to send (`poll_call`) and when to wake it (`deadline`).

mod callbacks;
mod calls;
mod history;
mod ledger;
mod link;
mod messages;
mod outbox;
mod page_size;
mod registration;
mod reporting;
mod settings;
mod situation;
mod status;
pub(crate) mod store;
mod transfer;
mod trigger;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

pub(crate) use callbacks::Secret;
use calls::InFlight;
use history::History;
use ledger::Ledger;
pub(crate) use ledger::Notice;
use link::Link;
use outbox::Outbox;
use registration::Registrar;
pub use settings::Settings;
use situation::Situation;
pub use status::{LinkState, Status};
use tracing::warn;
use url::Url;

use crate::agent::trigger::Triggers;
use crate::model::{Configuration, Timestamp};
use crate::protocol::http::wire::ConfigurationDocument;
use crate::support::exchange::{Call, CallId};

/// The present moment.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub(crate) uptime: Duration,
    /// The clock of the triggers. It is the uptime, unless a log is played faster or slower.
    pub(crate) journey: Duration,
    pub(crate) system_time: Timestamp,
}

impl Now {
    /// `uptime` is any monotonic clock, and drives every timer. `system_time` may be wrong: it is
    /// used only until a receiver or the server has told the time.
    pub fn new(uptime: Duration, system_time: Timestamp) -> Self {
        Self { uptime, journey: uptime, system_time }
    }
}

/// Why an agent cannot start. A store that is damaged or cannot be written is no such reason.
#[derive(Debug, thiserror::Error)]
#[error("the store {}: {reason}", path.display())]
pub struct OpenError {
    path: PathBuf,
    reason: String,
}

/// A location management client.
///
/// After any `handle_*`, send what [`poll_call`](Self::poll_call) gives until it gives `None`, and
/// then wait for more input or for [`deadline`](Self::deadline).
pub struct Agent {
    settings: Settings,
    client_id: String,
    secret: Secret,
    configuration: Configuration,
    situation: Situation,
    triggers: Triggers,
    ledger: Ledger,
    outbox: Outbox,
    history: History,
    link: Link,
    registrar: Registrar,
    in_flight: BTreeMap<CallId, InFlight>,
    opened_at: Duration,
    calls_made: u64,
    delivered_live: u64,
}

impl Agent {
    /// Opens the store, and takes up the configuration and the emergency state kept in it.
    pub fn open(settings: Settings, now: Now) -> Result<Self, OpenError> {
        let seeds = settings.seeds();
        let mut ledger = Ledger::open(&settings, seeds.id_prefix, now.uptime)
            .map_err(|reason| OpenError { path: settings.store.clone(), reason })?;
        let is_restart = ledger.has_client_id();
        let client_id = ledger.client_id(now.uptime, seeds.client_id);
        let document = ledger.session().configuration.clone().map(ConfigurationDocument::from);
        let configuration =
            document.map_or(Ok(Configuration::default()), |document| document.read());
        let configuration = configuration.unwrap_or_else(|invalid| {
            warn!("the stored configuration is unusable, so there are no triggers until the server sends one: {invalid}");
            Configuration::default()
        });
        let mut triggers = Triggers::new(now.journey);
        triggers.reconfigure(&configuration, None);
        Ok(Self {
            client_id,
            secret: Secret::new(seeds.secret),
            configuration,
            situation: Situation::new(settings.max_fix_age),
            triggers,
            ledger,
            outbox: Outbox::default(),
            history: History::new(&settings),
            link: Link::new(settings.retry_max, seeds.jitter),
            registrar: Registrar::new(settings.retry_max, is_restart),
            in_flight: BTreeMap::new(),
            opened_at: now.uptime,
            calls_made: 0,
            delivered_live: 0,
            settings,
        })
    }

    /// The uptime at which to call [`handle_timeout`](Self::handle_timeout), if nothing happens before.
    pub fn deadline(&self) -> Option<Duration> {
        self.uptime_deadline().into_iter().chain(self.journey_deadline()).min()
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.run_triggers(now);
        self.ledger.handle_timeout(now.uptime);
    }

    /// Tells the agent where its callbacks can now be reached, so that it updates its registration.
    pub fn handle_new_address(&mut self, callback_root: Url) {
        if self.settings.callback_root != callback_root {
            self.settings.callback_root = callback_root;
            self.registrar.mark_stale();
        }
    }

    /// Puts every unacknowledged report on disk, and gives the call that deregisters. Outcomes
    /// of calls still in flight may be handled afterwards, which saves sending those reports again.
    pub fn stop(&mut self, now: Now) -> Option<Call> {
        let farewell = self.deregistration();
        self.link.close(now.uptime);
        self.stop_sending(now);
        self.ledger.save_everything(now.uptime);
        farewell
    }

    pub(crate) fn uptime_deadline(&self) -> Option<Duration> {
        self.next_call_at().into_iter().chain(self.ledger.deadline()).min()
    }

    pub(crate) fn journey_deadline(&self) -> Option<Duration> {
        self.triggers.deadline(&in_force!(self))
    }

    /// Writes what is waiting for its turn, for the sake of another reader of the store.
    pub(crate) fn flush(&mut self, now: Now) {
        self.ledger.save(now.uptime);
    }

    pub(crate) fn secret(&self) -> &Secret {
        &self.secret
    }

    /// Whether the first contact with the server has yet to end, one way or the other.
    pub(crate) fn is_starting(&self) -> bool {
        self.link.is_starting() || (self.link.is_on() && !self.registrar.has_logged_on)
    }

    /// Whether it has a fix to report, but has never had a configuration and is about to get one.
    pub(crate) fn awaits_first_criteria(&self) -> bool {
        self.is_starting()
            && self.situation.fix().is_some()
            && self.ledger.session().configuration.is_none()
    }

    pub(crate) fn is_on_network(&self) -> bool {
        self.link.is_on()
    }

    pub(crate) fn undelivered(&self) -> u64 {
        self.stored() + self.ledger.live_count()
    }

    pub(crate) fn stored(&self) -> u64 {
        self.ledger.tally().offered
    }

    /// Whether there is nothing to hand over just now.
    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight.is_empty() && self.outbox.is_empty() && !self.history.is_running()
    }

    /// What became of reports since the last call, if [`Settings::keeps_notices`].
    pub(crate) fn take_notices(&mut self) -> Vec<Notice> {
        self.ledger.take_notices()
    }
}

/// The criteria in force. A macro, because a method would borrow the triggers as well.
macro_rules! in_force {
    ($agent:expr) => {
        $crate::agent::trigger::InForce::new(
            &$agent.configuration,
            $agent.link.is_off(),
            $agent.ledger.session().is_emergency,
            $agent.situation.radio.is_rrc_inactive(),
        )
    };
}
use in_force;

#[cfg(test)]
mod tests;
