//! A destination at work: a core, one protocol's adapter, and the sockets that carry that protocol.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use super::snapshot::Snapshot;
use crate::agent::{Core, Now, OpenError};
use crate::model::Event;
use crate::support::system::Stopwatch;

pub(super) type BoxFuture<'a, T = ()> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("cannot listen on {0}: {1}")]
    Listen(String, io::Error),
    #[error(transparent)]
    System(#[from] io::Error),
}

/// What the driver needs of a protocol. All endpoints share one loop, so only the futures may wait.
pub(crate) trait Endpoint: Send {
    /// For fixes, timers and the store, which no protocol has a part in.
    fn core(&mut self) -> &mut Core;

    fn handle_event(&mut self, now: Now, event: Event);

    fn handle_wake(&mut self, now: Now);

    /// The uptime at which something other than a trigger is due.
    fn deadline(&self, now: Now) -> Option<Duration>;

    /// Starts to send all that is due.
    fn send(&mut self, now: Now);

    /// Waits for input from the network, and keeps it. Nothing is lost if the wait is given up.
    fn receive(&mut self) -> BoxFuture<'_>;

    /// Gives the adapter what [`receive`](Self::receive) has kept, if anything.
    fn handle_received(&mut self, now: Now);

    fn snapshot(&self, now: Now) -> Snapshot;

    /// Stores what is unacknowledged, and deregisters. `clock` is the one that gave `now`.
    fn stop(&mut self, now: Now, clock: Stopwatch) -> BoxFuture<'_>;

    /// What became of the messages since the last call, for a device of a fleet.
    #[cfg(feature = "tools")]
    fn take_receipts(&mut self) -> Vec<Receipt>;
}

/// What became of one message, as seen on the wire.
#[cfg(feature = "tools")]
pub(crate) enum Receipt {
    /// The server took the message, which held the reports with these ids.
    Accepted { live: Option<String>, history: Vec<String>, took: Duration },
    /// The cause, in plain words.
    Failed(String),
}

#[cfg(feature = "tools")]
impl Receipt {
    /// For a message with at most one report. `None` if the message is to be sent again.
    pub(super) fn of_single(
        report: Option<crate::model::ReportId>,
        is_live: bool,
        verdict: &crate::model::Verdict,
        took: Duration,
    ) -> Option<Self> {
        if *verdict != crate::model::Verdict::Accepted {
            return verdict.cause().map(Self::Failed);
        }
        let id = report.map(|id| id.to_string());
        let (live, history) = if is_live { (id, None) } else { (None, id) };
        Some(Self::Accepted { live, history: Vec::from_iter(history), took })
    }
}
