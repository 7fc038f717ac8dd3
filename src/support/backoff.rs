//! Exponential backoff: waits that grow up to a limit.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
    growth_percent: u32,
    next: Duration,
}

impl Backoff {
    /// Each wait is twice the one before.
    pub fn new(first: Duration, longest: Duration) -> Self {
        let first = first.min(longest);
        Self { first, longest, growth_percent: 100, next: first }
    }

    /// Each wait is this many percent longer than the one before.
    pub fn growing_by(self, growth_percent: u32) -> Self {
        Self { growth_percent, ..self }
    }

    pub fn next_wait(&mut self) -> Duration {
        let wait = self.next;
        self.next = (wait.saturating_mul(100 + self.growth_percent) / 100).min(self.longest);
        wait
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_to_the_limit_and_begin_again_after_a_reset() {
        let ms = Duration::from_millis;
        let mut backoff = Backoff::new(ms(100), ms(300)).growing_by(50);
        let waits = [(); 5].map(|()| backoff.next_wait());
        assert_eq!(waits, [100, 150, 225, 300, 300].map(ms));
        backoff.reset();
        assert_eq!(backoff.next_wait(), ms(100));
    }
}
