//! Framing, sentence clean-up, epochs and dates, as a log and live. Input that begins with `<gpx`
//! reaches the GPX reader.

#![no_main]
#![expect(dead_code, unused_imports, reason = "whole modules of mcloc are compiled in")]

#[path = "../../src/input"]
mod input {
    pub mod gpx;
    pub mod log;
    pub mod nmea;
    mod recording;
    mod tally;
}
#[path = "../../src/input/nmea/tests/invariants.rs"]
mod invariants;
#[path = "../../src/model/mod.rs"]
mod model;

// Mutated sentences have wrong checksums, so half the runs ignore those.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    invariants::check(bytes, bytes.len() / 2, bytes.len().is_multiple_of(2));
});
