//! The machine's clocks and entropy. Only drivers come here; the cores get both as arguments.

use std::time::{Duration, Instant, SystemTime};

use crate::model::Timestamp;

/// The system clock, which may be stepped or start in 1970.
#[expect(clippy::disallowed_methods)]
pub(crate) fn time() -> Timestamp {
    SystemTime::now().into()
}

/// Bytes that nobody can guess.
#[expect(clippy::disallowed_methods)]
pub(crate) fn entropy<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux always has a random source");
    bytes
}

/// A monotonic clock that starts at zero.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stopwatch(Instant);

impl Stopwatch {
    #[expect(clippy::disallowed_methods)]
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }

    /// Sleeps until the stopwatch reads `deadline`, or for ever without one.
    #[cfg(feature = "_runtime")]
    pub async fn sleep_until(&self, deadline: Option<Duration>) {
        match deadline.and_then(|deadline| self.0.checked_add(deadline)) {
            Some(instant) => tokio::time::sleep_until(instant.into()).await,
            None => std::future::pending().await,
        }
    }
}
