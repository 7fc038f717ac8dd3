//! A modem's lines, and the dialogue that they drive.

#![no_main]
#![expect(dead_code, unused_imports, reason = "whole modules of mcloc are compiled in")]

#[path = "../../src/model/mod.rs"]
mod model;
#[path = "../../src/input"]
mod input {
    pub mod modem {
        mod at;
        mod dialogue;
        mod reported;
        #[path = "tests/invariants.rs"]
        pub mod invariants;
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| input::modem::invariants::check(bytes));
