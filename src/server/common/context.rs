//! The surroundings of the server's parts.

use std::collections::VecDeque;
use std::time::Duration;

use super::access::RelaySecrets;
use super::incoming::Ticket;
use super::now::Now;
use super::outgoing::Outgoing;
use super::settings::Settings;
use crate::model::Timestamp;
use crate::server::store::Store;
use crate::support::exchange::Response;

/// What a part reads from outside itself, and where it leaves its output. It holds nothing about
/// any device or request.
pub(crate) struct Context {
    pub now: Now,
    pub settings: Settings,
    pub store: Store,
    pub relay_secrets: RelaySecrets,
    pub outgoing: Outgoing,
    pub answers: VecDeque<(Ticket, Response)>,
    /// The uptime at which there is next something to do.
    pub deadline: Option<Duration>,
    rng: fastrand::Rng,
}

impl Context {
    pub fn new(settings: Settings, store: Store, seed: u64) -> Self {
        Self {
            now: Now { uptime: Duration::ZERO, time: Timestamp::MIN },
            settings,
            store,
            relay_secrets: RelaySecrets::default(),
            outgoing: Outgoing::default(),
            answers: VecDeque::new(),
            deadline: None,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Whether `uptime` has come. If not, the server wakes then.
    pub fn is_due(&mut self, uptime: Duration) -> bool {
        let is_due = uptime <= self.now.uptime;
        if !is_due {
            self.wake_at(uptime);
        }
        is_due
    }

    pub fn wake_at(&mut self, uptime: Duration) {
        self.deadline = Some(self.deadline.map_or(uptime, |deadline| deadline.min(uptime)));
    }

    /// Unique, but no secret. The time keeps a restart with the same seed from repeating one.
    pub fn new_id(&mut self) -> String {
        format!("{:016x}", self.new_number() ^ self.now.time.millis().cast_unsigned())
    }

    pub fn new_number(&mut self) -> u64 {
        self.rng.u64(..)
    }
}
