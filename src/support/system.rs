//! The machine's clocks and entropy. Only drivers come here; the cores get both as arguments.

#[cfg(feature = "_runtime")]
mod stopwatch;

use std::time::SystemTime;

#[cfg(feature = "_runtime")]
pub(crate) use stopwatch::{SleepDetector, Stopwatch};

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
