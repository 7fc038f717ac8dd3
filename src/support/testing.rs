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

/// One of the synthetic logs in `tests/fixtures/synthetic`.
pub(crate) fn synthetic_log(name: &str) -> String {
    let path = format!("{}/tests/fixtures/synthetic/{name}.nmea", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(path).unwrap()
}
