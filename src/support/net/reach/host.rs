//! What is known of one host: its addresses, and how the look-ups of its name are going.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;
use tracing::warn;

use super::addresses::{Addresses, Fault, Standing};
use super::names::Names;
use super::pace::Pace;
use crate::support::system::Stopwatch;

/// While connections succeed, a name is not looked up more often than this.
const FRESH_FOR: Duration = Duration::from_secs(30);
/// After this long, the last addresses are used in place of a look-up's, and another may start.
const LOOK_UP_PATIENCE: Duration = Duration::from_millis(500);
/// With no address to fall back on, a look-up that began in a dead zone must not block the next.
const MAX_LOOK_UPS: usize = 4;
const SLOW_LOOK_UP: Duration = Duration::from_secs(2);
/// An open connection may outlast a fault by days, and nothing would show that the fault is mended.
const PROBLEM_LIFE: Duration = Duration::from_secs(600);

/// How soon something is needed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    Normal,
    /// For an alert, which waits for no backoff, and for no look-up that it can do without.
    Urgent,
}

/// A name or an address, and a port. Clones share what they learn.
#[derive(Clone)]
pub(crate) struct Host {
    pub(super) name: Arc<str>,
    port: u16,
    /// `None` if the host is given as an address.
    names: Option<Names>,
    pub(super) clock: Stopwatch,
    pub pace: Pace,
    pub(super) state: watch::Sender<State>,
}

#[derive(Default)]
pub(super) struct State {
    addresses: Addresses,
    look_ups: usize,
    /// When the latest look-up began.
    asked_at: Option<Duration>,
    /// Since when a look-up has been under way, with none ending.
    waiting_since: Option<Duration>,
    /// When and why the last look-up to end has failed.
    failure: Option<(Duration, String)>,
}

impl Host {
    /// `name` may be an address, with or without brackets.
    pub fn new(name: &str, port: u16, names: &Names) -> Self {
        let (name, mut state) = (name.trim_matches(['[', ']']), State::default());
        let clock = Stopwatch::start();
        let literal = name.parse::<IpAddr>().ok();
        state.addresses.replace(&match literal {
            Some(address) => vec![(address, port).into()],
            None => names.saved(name, port),
        });
        Self {
            name: name.into(),
            port,
            names: literal.is_none().then(|| names.clone()),
            clock,
            pace: Pace::new(clock),
            state: watch::Sender::new(state),
        }
    }

    /// Waits until there is an address to try. A name that has just moved gets a moment to say so.
    pub async fn resolve(&self, urgency: Urgency) -> io::Result<()> {
        if !self.state.borrow().addresses.is_empty() {
            self.look_up_if_stale();
            if urgency == Urgency::Normal {
                self.await_quick_look_up().await;
            }
            return Ok(());
        }
        let began_at = self.clock.elapsed();
        self.look_up_unless_asked_within(LOOK_UP_PATIENCE);
        let has_failed = |state: &State| {
            state.look_ups == 0 || state.failure.as_ref().is_some_and(|(at, _)| *at >= began_at)
        };
        self.wait_until(|state| !state.addresses.is_empty() || has_failed(state)).await;
        let state = self.state.borrow();
        match &state.failure {
            Some((_, cause)) if state.addresses.is_empty() => {
                Err(io::Error::other(self.describe_look_up(&state, cause)))
            }
            _ => Ok(()),
        }
    }

    /// In the resolver's order, which no fault changes.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.state.borrow().addresses.as_listed()
    }

    /// In the order in which to try them. `busy` already has a try, and is the last of its equals.
    pub fn best_first(&self, busy: Option<SocketAddr>) -> Vec<SocketAddr> {
        self.state.borrow().addresses.best_first(busy)
    }

    pub fn standing(&self, address: SocketAddr) -> Standing {
        self.state.borrow().addresses.standing(address)
    }

    /// Sends the address to the back.
    pub fn note_fault(&self, address: SocketAddr, fault: Fault) {
        self.set_fault(address, Some((self.clock.elapsed(), fault)));
    }

    pub fn note_success(&self, address: SocketAddr) {
        self.set_fault(address, None);
        self.note_working_link();
    }

    pub(super) fn note_handshake(&self, address: SocketAddr, began_at: Duration) {
        self.state.send_if_modified(|state| {
            state.addresses.note_handshake(address, began_at);
            false
        });
        self.note_working_link();
    }

    fn note_working_link(&self) {
        // The link works, so this is the time to see whether the name does again.
        if self.state.borrow().failure.is_some() {
            self.look_up_if_stale();
        }
    }

    pub fn look_up_if_stale(&self) {
        self.look_up_unless_asked_within(FRESH_FOR);
    }

    /// The addresses that are known do not answer, so the name may have moved.
    pub fn look_up_again(&self) {
        self.look_up_unless_asked_within(SLOW_LOOK_UP);
    }

    /// What needs attention, with its remedy.
    pub fn problems(&self) -> Vec<String> {
        let (now, state) = (self.clock.elapsed(), self.state.borrow());
        let recently = now.saturating_sub(PROBLEM_LIFE);
        let failure = state.failure.as_ref().filter(|(at, _)| *at >= recently);
        let is_slow = state.waiting_since.is_some_and(|since| since + SLOW_LOOK_UP <= now);
        let cause = failure.map(|(_, cause)| &**cause).or(is_slow.then_some("no answer so far"));
        let faults = state.addresses.faults_since(recently).into_iter().map(|(address, fault)| {
            format!(
                "the address {address} of {} is tried last: {fault}; mend that host or the route \
                 to it, or take the address out of the name",
                self.name
            )
        });
        cause.map(|cause| self.describe_look_up(&state, cause)).into_iter().chain(faults).collect()
    }

    /// Waits for a look-up that is under way, unless it is slow.
    pub(super) async fn await_quick_look_up(&self) {
        let Some(since) = self.state.borrow().waiting_since else { return };
        let patience = (since + LOOK_UP_PATIENCE).saturating_sub(self.clock.elapsed());
        let _ = timeout(patience, self.wait_until(|state| state.look_ups == 0)).await;
    }

    fn look_up_unless_asked_within(&self, interval: Duration) {
        let Some(names) = &self.names else { return };
        let (now, mut may_start) = (self.clock.elapsed(), false);
        self.state.send_if_modified(|state| {
            let most = if state.addresses.is_empty() { MAX_LOOK_UPS } else { 1 };
            let is_due = state.asked_at.is_none_or(|at| at + interval <= now);
            may_start = state.look_ups < most && is_due;
            if may_start {
                (state.look_ups, state.asked_at) = (state.look_ups + 1, Some(now));
                state.waiting_since.get_or_insert(now);
            }
            false
        });
        let host = self.clone();
        if may_start
            && let Err(error) = names.look_up(&self.name, self.port, move |it| host.take_answer(it))
        {
            self.take_answer(Err(error));
        }
    }

    fn take_answer(&self, answer: io::Result<Vec<SocketAddr>>) {
        let now = self.clock.elapsed();
        self.state.send_modify(|state| {
            state.look_ups -= 1;
            state.waiting_since = (state.look_ups > 0).then_some(now);
            match answer {
                Ok(addresses) => {
                    state.addresses.replace(&addresses);
                    state.failure = None;
                }
                Err(error) => {
                    let cause = error.to_string();
                    let cause = cause.trim_start_matches("failed to lookup address information: ");
                    // With no address, the call fails and says so itself.
                    if state.failure.is_none() && !state.addresses.is_empty() {
                        warn!("{}", self.describe_look_up(state, cause));
                    }
                    state.failure = Some((now, cause.into()));
                }
            }
        });
    }

    fn describe_look_up(&self, state: &State, cause: &str) -> String {
        let meanwhile =
            if state.addresses.is_empty() { "" } else { ", so its last addresses are used" };
        format!(
            "the name {} cannot be looked up ({cause}){meanwhile}; check the name, and the name \
             servers in /etc/resolv.conf",
            self.name
        )
    }

    /// Wakes nobody: a change of state means that a look-up has ended.
    fn set_fault(&self, address: SocketAddr, fault: Option<(Duration, Fault)>) {
        self.state.send_if_modified(|state| {
            state.addresses.set_fault(address, fault);
            false
        });
    }

    async fn wait_until(&self, holds: impl FnMut(&State) -> bool) {
        // The channel cannot close, as this is one of its senders.
        let _ = self.state.subscribe().wait_for(holds).await;
    }
}
