//! The idle connections to one origin, and which connection each call gets.
//!
//! A call takes an HTTP/1.1 connection out of the pool. One in HTTP/2 stays there, and counts as idle
//! for whichever calls may share it with those that it carries.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::connection::Connection;
use super::route::Route;
use crate::support::exchange::{Call, CallError, Traffic};
use crate::support::net::reach::{Fault, Standing, Urgency};
use crate::support::system::Stopwatch;

/// Shorter than nginx and `lms` keep an idle connection, and long enough to spare a device that
/// reports once a minute a handshake for each report.
const TRUSTED_FOR: Duration = Duration::from_secs(70);
/// A NAT may have dropped an older one in silence. That would cost most calls their timeout, but
/// costs an alert next to nothing, as a spare is opened beside it.
const KEPT_FOR: Duration = Duration::from_secs(900);
/// A try that follows a refusal this soon needs no spare, as the link is not what holds it up.
const REFUSAL_LIFE: Duration = Duration::from_secs(15);
/// Traccar's history takes eight connections, beside a live report and an alert.
const MAX_IDLE: usize = 10;

/// Which connection a call may take.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Reuse {
    /// One that there is no reason to doubt.
    Trusted,
    Never,
    /// Any that is open, for an alert's first try. A spare is opened beside it for the next.
    FirstTry {
        opens_spare: bool,
    },
    /// One that has shown life since the alert's last try began: the spare, or one that was refused.
    LaterTry,
}

impl Reuse {
    pub fn of(call: &Call) -> Self {
        match (call.is_alert, call.needs_new_connection) {
            (false, false) => Self::Trusted,
            (false, true) => Self::Never,
            (true, false) => Self::FirstTry { opens_spare: true },
            (true, true) => Self::LaterTry,
        }
    }

    pub fn urgency(self) -> Urgency {
        match self {
            Self::Trusted | Self::Never => Urgency::Normal,
            Self::FirstTry { .. } | Self::LaterTry => Urgency::Urgent,
        }
    }
}

pub(super) struct Pool {
    pub route: Route,
    pub clock: Stopwatch,
    trusted_for: Duration,
    kept_for: Duration,
    state: Mutex<State>,
    /// Tells the tries that are still connecting of an idle connection.
    offered: Notify,
}

#[derive(Default)]
struct State {
    idle: Vec<Idle>,
    /// Opens the spare, and puts it among the idle ones.
    spare: Option<JoinHandle<()>>,
    last_try_at: Duration,
    /// The address that has an alert's latest try, until that is answered.
    awaited: Option<SocketAddr>,
    /// When a try was refused, if none has been accepted since.
    refused_at: Option<Duration>,
}

impl State {
    fn is_refused(&self, now: Duration) -> bool {
        self.refused_at.is_some_and(|at| at + REFUSAL_LIFE > now)
    }
}

/// What a call asks of its connection.
#[derive(Clone, Copy)]
struct Need {
    urgency: Urgency,
    traffic: Traffic,
    heard_since: Duration,
}

struct Idle {
    connection: Connection,
    /// The end of its handshake, or of its last answer.
    heard_at: Duration,
}

impl Pool {
    pub fn new(route: Route) -> Self {
        Self {
            route,
            clock: Stopwatch::start(),
            trusted_for: TRUSTED_FOR,
            kept_for: KEPT_FOR,
            state: Mutex::default(),
            offered: Notify::new(),
        }
    }

    /// A spare that this starts may take as long as `limit`.
    pub async fn connection(
        self: &Arc<Self>,
        reuse: Reuse,
        traffic: Traffic,
        limit: Duration,
    ) -> Result<Connection, CallError> {
        let now = self.clock.elapsed();
        let heard_since = match reuse {
            Reuse::Trusted => now.saturating_sub(self.trusted_for),
            Reuse::Never => Duration::MAX,
            Reuse::FirstTry { .. } => {
                // No spare and no hedge backs a try that follows a refusal, so it risks no old connection.
                let mut state = self.state();
                let last_try_at = std::mem::replace(&mut state.last_try_at, now);
                if state.is_refused(now) { last_try_at } else { Duration::ZERO }
            }
            Reuse::LaterTry => self.begin_later_try(now),
        };
        if reuse.urgency() == Urgency::Normal {
            // Servers may judge a certificate at each request, and the old one will soon have ended.
            let tls = self.route.tls().map(|tls| Arc::as_ptr(&tls));
            self.state().idle.retain(|idle| idle.connection.tls.as_ref().map(Arc::as_ptr) == tls);
        }
        let worst = match reuse.urgency() {
            Urgency::Normal => Standing::Preferred,
            Urgency::Urgent => Standing::Doubtful,
        };
        let need = Need { urgency: reuse.urgency(), traffic, heard_since };
        let take_idle = || self.take_idle(need, |_, standing| standing <= worst);
        let mut connection = match take_idle() {
            Some(connection) => {
                if reuse == (Reuse::FirstTry { opens_spare: true }) {
                    self.open_spare(connection.peer, limit);
                }
                connection
            }
            None if reuse.urgency() == Urgency::Normal => self.open(need, None).await?,
            None => self.open_for_try(reuse, need, take_idle).await?,
        };
        if reuse.urgency() == Urgency::Urgent {
            self.state().awaited = Some(connection.peer);
        }
        let Some(lent) = connection.lend(traffic) else { return Ok(connection) };
        self.put(connection, false);
        Ok(lent)
    }

    pub fn note_answer_to_try(&self, address: SocketAddr, is_accepted: bool) {
        let mut state = self.state();
        state.awaited.take_if(|awaited| *awaited == address);
        state.refused_at = (!is_accepted).then(|| self.clock.elapsed());
    }

    /// With `is_for_tries`, a try that is still connecting may take it at once.
    pub fn put(&self, connection: Connection, is_for_tries: bool) {
        let idle = &mut self.state().idle;
        idle.retain(|idle| idle.connection.is_open() && !idle.connection.is_same_as(&connection));
        if idle.len() >= MAX_IDLE {
            // Oldest first, so this is an old spare if there is one.
            idle.remove(idle.iter().position(|idle| !idle.connection.is_used).unwrap_or(0));
        }
        idle.push(Idle { connection, heard_at: self.clock.elapsed() });
        if is_for_tries {
            self.offered.notify_waiters();
        }
    }

    /// Closes the idle connections that have shown no life since then.
    pub fn close_unheard_since(&self, since: Duration) {
        self.state().idle.retain(|idle| idle.heard_at >= since);
    }

    pub fn close_all(&self) {
        self.route.host.pace.handle_new_network();
        let state = std::mem::take(&mut *self.state());
        state.spare.inspect(JoinHandle::abort);
    }

    /// Closes those that are too old for any call, and says whether any is left.
    pub fn has_idle(&self) -> bool {
        self.close_unheard_since(self.clock.elapsed().saturating_sub(self.kept_for));
        self.state().idle.iter().any(|idle| idle.connection.is_open())
    }

    /// Gives the time at which the try before began.
    fn begin_later_try(&self, now: Duration) -> Duration {
        let mut state = self.state();
        if let Some(address) = state.awaited.take() {
            self.route.host.note_fault(address, Fault::Late);
        }
        std::mem::replace(&mut state.last_try_at, now)
    }

    fn take_idle(
        &self,
        Need { urgency, traffic, heard_since }: Need,
        suits: impl Fn(SocketAddr, Standing) -> bool,
    ) -> Option<Connection> {
        self.has_idle().then_some(())?;
        let mut state = self.state();
        let rank = |(place, Idle { connection, heard_at }): (usize, &Idle)| {
            let standing = self.route.host.standing(connection.peer);
            let is_fit = connection.is_open()
                && connection.has_room_for(traffic)
                && *heard_at >= heard_since;
            // A spare goes last. The next try may need it, and nothing has shown that the end of its
            // handshake has arrived: if that was lost, a request would wait behind it.
            let is_spare = !connection.is_used;
            // Calls join the poll, so that one connection stays warm. A try takes the likeliest to live.
            let joins_poll = urgency == Urgency::Normal
                && traffic == Traffic::Prompt
                && connection.carries_poll();
            (is_fit && suits(connection.peer, standing)).then_some((
                standing,
                is_spare,
                !joins_poll,
                Reverse(place),
            ))
        };
        let (.., Reverse(best)) = state.idle.iter().enumerate().filter_map(rank).min()?;
        let lent = state.idle[best].connection.lend(traffic);
        lent.or_else(|| Some(state.idle.remove(best).connection))
    }

    /// If no better address answers, an idle connection to a worse one still saves a handshake.
    async fn open(&self, need: Need, busy: Option<SocketAddr>) -> Result<Connection, CallError> {
        let handshake = |tcp, peer| async move {
            match self.take_idle(need, |address, _| address == peer) {
                Some(connection) => Ok(connection),
                None => self.route.handshake(tcp, peer).await,
            }
        };
        // Boxed, as most calls need no handshake, and its state is large.
        Box::pin(self.route.host.connect(need.urgency, busy, handshake)).await.or_else(|error| {
            self.take_idle(need, |_, _| true).ok_or_else(|| self.route.explain(&error))
        })
    }

    /// Takes the spare over or opens a connection, unless another becomes idle sooner.
    async fn open_for_try(
        &self,
        reuse: Reuse,
        need: Need,
        take_idle: impl Fn() -> Option<Connection>,
    ) -> Result<Connection, CallError> {
        let offered = async {
            loop {
                let offered = self.offered.notified();
                match take_idle() {
                    Some(connection) => return connection,
                    None => offered.await,
                }
            }
        };
        let opened = async {
            let spare = self.state().spare.take_if(|_| reuse == Reuse::LaterTry);
            if let Some(spare) = spare {
                let _ = spare.await;
            }
            self.open(need, None).await
        };
        tokio::select! {
            biased;
            connection = offered => Ok(connection),
            opened = opened => opened,
        }
    }

    fn open_spare(self: &Arc<Self>, busy: SocketAddr, limit: Duration) {
        let (pool, mut state) = (self.clone(), self.state());
        if !state.is_refused(self.clock.elapsed())
            && state.spare.as_ref().is_none_or(JoinHandle::is_finished)
        {
            state.spare = Some(tokio::spawn(async move {
                let (traffic, heard_since) = (Traffic::Prompt, Duration::MAX);
                let need = Need { urgency: Urgency::Urgent, traffic, heard_since };
                if let Ok(Ok(connection)) = timeout(limit, pool.open(need, Some(busy))).await {
                    pool.put(connection, true);
                }
            }));
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(all(test, feature = "daemon"))]
mod tests {
    use super::*;
    use crate::support::net::HttpVersion;
    use crate::support::net::tests::{Mood, Site, call};

    /// Whether a call gets the idle connection, which is older than a time of zero.
    async fn reuses(reuse: Reuse, trusted_for: Duration, kept_for: Duration) -> bool {
        let (site, _peer) = Site::with([Mood::Answers(201)]);
        let pool = Pool::new(Route::new(&call(0).url, site.transport(), HttpVersion::Http1));
        let pool = Arc::new(Pool { trusted_for, kept_for, ..pool });
        let mut idle = pool.connection(Reuse::Never, Traffic::Prompt, KEPT_FOR).await.unwrap();
        idle.is_used = true;
        pool.put(idle, false);
        tokio::time::sleep(Duration::from_millis(1)).await;
        pool.connection(reuse, Traffic::Prompt, KEPT_FOR).await.unwrap().is_used
    }

    #[tokio::test]
    async fn an_old_connection_serves_only_a_first_try_and_a_very_old_one_nothing() {
        let first_try = Reuse::FirstTry { opens_spare: false };
        assert!(reuses(Reuse::Trusted, TRUSTED_FOR, KEPT_FOR).await);
        assert!(!reuses(Reuse::Trusted, Duration::ZERO, KEPT_FOR).await);
        assert!(reuses(first_try, Duration::ZERO, KEPT_FOR).await);
        assert!(!reuses(first_try, Duration::ZERO, Duration::ZERO).await);
    }
}
