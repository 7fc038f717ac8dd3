//! Keeps connections from choking a narrow link.
//!
//! At 2 kbit/s a handshake and one request take longer than a call's timeout, and TCP sends much of
//! them twice. Giving up and starting again would fill the link for good. So while a link seems narrow,
//! one connection is opened at a time, and calls go on past their timeouts.
//!
//! A link that loses packets needs the opposite, and is slow to connect too. But it is slow by whole
//! seconds, since that is when TCP repeats a SYN.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::watch;

use crate::support::system::Stopwatch;

/// A SYN and its answer are 120 bytes, which take this long at 2 kbit/s.
pub(super) const SLOW_CONNECT: Duration = Duration::from_millis(480);
/// No narrow link carries a handshake or a call in less.
const SLOW_EXCHANGE: Duration = Duration::from_millis(1500);
/// A narrow link that has shown no life for this long is taken for a silent one.
const NARROW_FOR: Duration = Duration::from_secs(45);
/// A call that gets nowhere while others do is given up this long after its timeout.
const LONGEST_EXTENSION: Duration = Duration::from_secs(90);

/// Clones share what they learn.
#[derive(Clone)]
pub(crate) struct Pace {
    clock: Stopwatch,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    narrow_until: Duration,
    turns: usize,
}

/// While one exists, no other connection is opened on a narrow link.
pub(crate) struct Turn<'a>(&'a Pace);

impl Pace {
    pub(super) fn new(clock: Stopwatch) -> Self {
        Self { clock, state: watch::Sender::default() }
    }

    pub(super) fn is_narrow(&self) -> bool {
        self.clock.elapsed() < self.state.borrow().narrow_until
    }

    /// `took` is the time that TCP needed.
    pub(super) fn note_connect(&self, took: Duration) {
        let without_repeats = Duration::new(0, took.subsec_nanos());
        self.set_narrow(
            without_repeats >= SLOW_CONNECT || (took >= SLOW_CONNECT && self.is_narrow()),
        );
    }

    /// Takes the time of a TLS handshake, or of a call that was answered.
    pub fn note_exchange(&self, took: Duration) {
        if self.is_narrow() {
            self.set_narrow(took >= SLOW_EXCHANGE);
        }
    }

    pub fn handle_new_network(&self) {
        self.set_narrow(false);
    }

    /// Waits for the other turns to end, if the link is narrow.
    pub(super) async fn turn(&self) -> Turn<'_> {
        self.while_narrow(|state| state.turns > 0).await;
        self.occupy()
    }

    /// A turn that waits for no other.
    pub fn occupy(&self) -> Turn<'_> {
        self.state.send_modify(|state| state.turns += 1);
        Turn(self)
    }

    /// `None` once `limit` has passed and the link is not narrow.
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let expiry = async {
            tokio::time::sleep(limit).await;
            let _ = tokio::time::timeout(LONGEST_EXTENSION, self.while_narrow(|_| true)).await;
        };
        tokio::select! {
            biased;
            done = pin!(work) => Some(done),
            () = expiry => None,
        }
    }

    async fn while_narrow(&self, also: impl Fn(&State) -> bool) {
        let mut changes = self.state.subscribe();
        while self.is_narrow() && also(&changes.borrow_and_update()) {
            let until = self.state.borrow().narrow_until;
            tokio::select! {
                _ = changes.changed() => {}
                () = self.clock.sleep_until(Some(until)) => {}
            }
        }
    }

    fn set_narrow(&self, is_narrow: bool) {
        let until = if is_narrow { self.clock.elapsed() + NARROW_FOR } else { Duration::ZERO };
        self.state.send_modify(|state| state.narrow_until = until);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.state.send_modify(|state| state.turns -= 1);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;

    use super::*;

    const MS: fn(u64) -> Duration = Duration::from_millis;

    #[test]
    fn a_link_is_narrow_by_a_delay_that_no_lost_syn_explains_until_something_is_quick() {
        let pace = Pace::new(Stopwatch::start());
        let after_connect = |took_ms| {
            pace.note_connect(MS(took_ms));
            pace.is_narrow()
        };
        assert_eq!(
            [200, 1200, 3200, 700, 3200, 200].map(after_connect),
            [false, false, false, true, true, false]
        );
        assert!(after_connect(1700));
        pace.note_exchange(MS(6000));
        assert!(pace.is_narrow());
        pace.note_exchange(MS(900));
        assert!(!pace.is_narrow());
    }

    #[tokio::test]
    async fn only_a_narrow_link_has_one_turn_at_a_time() {
        let pace = Pace::new(Stopwatch::start());
        let (first, second) = (pace.turn().await, pace.turn().await);
        pace.note_connect(MS(700));
        let mut third = pin!(pace.turn());
        drop(first);
        assert!(third.as_mut().now_or_never().is_none());
        drop(second);
        assert!(third.now_or_never().is_some());
    }

    #[tokio::test]
    async fn a_call_outlasts_its_timeout_only_while_the_link_is_narrow() {
        let pace = Pace::new(Stopwatch::start());
        pace.note_connect(MS(700));
        assert_eq!(pace.timeout(MS(1), tokio::time::sleep(MS(30))).await, Some(()));
        pace.handle_new_network();
        assert_eq!(pace.timeout(MS(1), pending::<()>()).await, None);
    }
}
