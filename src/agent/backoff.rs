//! Waits that double up to a limit.

use std::time::Duration;

const FIRST_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(super) struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(longest: Duration) -> Self {
        Self { next: FIRST_WAIT.min(longest), longest }
    }

    pub fn next_wait(&mut self) -> Duration {
        let wait = self.next;
        self.next = wait.saturating_mul(2).min(self.longest);
        wait
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.longest);
    }
}
