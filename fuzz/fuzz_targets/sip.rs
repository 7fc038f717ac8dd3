//! SIP's framing in streams and datagrams, its headers, and multipart bodies.

#![no_main]
#![expect(dead_code, reason = "whole modules of mcloc are compiled in")]

#[path = "../../src/protocol"]
mod protocol {
    pub mod sip {
        #[path = "message/tests/invariants.rs"]
        pub mod invariants;
        pub mod message;
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The size of each read comes from the length, so that a seed is a message and nothing else.
    protocol::sip::invariants::check(bytes, bytes.len() % 256);
});
