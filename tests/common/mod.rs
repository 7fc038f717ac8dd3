//! Runs the real programs in temporary folders, with stand-ins for what surrounds them.
//!
//! Declare it as `pub mod common;`, so that what one test binary leaves unused is no warning.

#![expect(missing_docs, reason = "public only to be shared by test binaries")]

mod device;
mod http;
mod lms;
mod mock;
mod process;
mod proxy;
mod receiver;

use std::fmt::Debug;
use std::time::Duration;

pub use device::{Device, TOKEN, USER};
pub use http::{Reply, Request, client, crypto, post};
pub use lms::{DISPATCH_TOKEN, DISPATCHER, Lms};
pub use mock::Mock;
pub use process::{Finished, LMC, LMS, Process, finish};
pub use proxy::Proxy;
pub use receiver::{Receiver, epochs, pty_at, second_of};
use serde_json::{Value, json};

/// Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// Polls until `look` gives `Ok`. At the deadline, the last `Err` says what was seen instead.
#[track_caller]
pub fn wait_for<T, E: Debug>(what: &str, mut look: impl FnMut() -> Result<T, E>) -> T {
    for _ in 0..DEADLINE.as_millis() / POLL.as_millis() {
        match look() {
            Ok(found) => return found,
            Err(_) => std::thread::sleep(POLL),
        }
    }
    look().unwrap_or_else(|seen| panic!("waited in vain for {what}: {seen:?}"))
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()).ok_or("it never held"));
}

/// A LocationConfiguration under which each fix of a [`Receiver`] is one report.
pub fn every_fix() -> Value {
    json!({
        "triggeringCriteria": { "travelledDistance": { "triggerId": "moved", "travelledDistance": 5 } }
    })
}

/// Lays the TOML text `changes` over `base`, table by table.
pub fn overlay(base: &str, changes: &str) -> String {
    fn merge(base: &mut toml::Table, changes: toml::Table) {
        for (key, value) in changes {
            match (base.get_mut(&key), value) {
                (Some(toml::Value::Table(inner)), toml::Value::Table(more)) => merge(inner, more),
                (_, value) => drop(base.insert(key, value)),
            }
        }
    }
    let mut table = base.parse().unwrap();
    merge(&mut table, changes.parse().unwrap());
    table.to_string()
}
