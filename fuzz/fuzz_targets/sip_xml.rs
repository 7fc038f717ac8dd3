//! The documents that a server sends over SIP: configurations, requests and news of alerts.

#![no_main]
#![expect(dead_code, unused_imports, reason = "whole modules of mcloc are compiled in")]

#[path = "../../src/model/mod.rs"]
mod model;
#[path = "../../src/support"]
mod support {
    pub mod export {
        pub mod xml;
    }
    pub mod json;
    pub mod limits;
    mod wrong_value;
}
#[path = "../../src/protocol"]
mod protocol {
    pub mod sip {
        #[path = "xml/tests/invariants.rs"]
        pub mod invariants;
        pub mod service;
        pub mod xml;
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| protocol::sip::invariants::check(bytes));
