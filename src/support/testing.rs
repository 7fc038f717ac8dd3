//! What the unit tests of several modules share.

use proptest::test_runner::{Config, RngSeed};

/// Property tests draw the same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(24_283),
        failure_persistence: None,
        ..Config::default()
    }
}
