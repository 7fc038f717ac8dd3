//! Framing, sentence clean-up, epochs and dates, as a log and live.

#![no_main]
#![expect(dead_code, unused_imports, reason = "whole modules of mcloc are compiled in")]

#[path = "../../src/gnss/mod.rs"]
mod gnss;
#[path = "../../src/gnss/tests/invariants.rs"]
mod invariants;
#[path = "../../src/model/mod.rs"]
mod model;

// Mutated sentences have wrong checksums, so half the runs ignore those.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    invariants::check(bytes, bytes.len() / 2, bytes.len().is_multiple_of(2));
});
