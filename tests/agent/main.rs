//! The real `lmc`, as a process, on real files, ptys and sockets.

#[path = "../common/mod.rs"]
pub mod common;

mod journey;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use common::*;

/// A running agent on a pty, with its server's configuration in force.
struct Bench {
    agent: Process,
    receiver: Receiver,
    device: Device,
    server: Mock,
}

impl Bench {
    /// Each fix is a report. `keys` adds to the agent's file.
    fn start(keys: &str) -> Self {
        Self::on(Mock::start(every_fix()), keys)
    }

    fn on(server: Mock, keys: &str) -> Self {
        let device = Device::new(&server.url);
        device.set(keys);
        let (receiver, agent) = (device.plug_in(), device.start());
        device.wait_until_configured();
        Self { agent, receiver, device, server }
    }

    /// Drives on, until the agent has made a report of every fix.
    fn drive(&mut self, seconds: u32) -> Value {
        let fixes = count(&self.device.status()["fixes"]) + seconds;
        self.receiver.drive(seconds);
        self.device.wait_for(|status| status["fixes"] == fixes)
    }

    /// Leaves the agent off network, with these many more reports stored.
    fn store(&mut self, seconds: u32) {
        self.device.event("link-down");
        self.drive(seconds);
    }

    /// Asks for all history, once the agent is on network, and waits until none is left.
    fn fetch_history(&self) {
        self.device.wait_for(|status| status["link"] == "on-network");
        self.server.ask(json!({ "requestLocationHistory": {} }));
        self.device.wait_for(|status| status["stored"] == 0 && status["unacknowledged"] == 0);
    }

    #[track_caller]
    fn assert_every_report_arrives(&self) {
        self.fetch_history();
        assert_eq!(seconds(&self.server.reports()), (0..self.receiver.sent).collect());
        assert_eq!(self.device.status()["discarded"], 0);
    }
}

fn count(value: &Value) -> u32 {
    value.as_u64().unwrap().try_into().unwrap()
}

fn seconds(reports: &[Value]) -> BTreeSet<u32> {
    reports.iter().map(second_of).collect()
}

fn says(text: &Value, words: &str) -> bool {
    text.to_string().contains(words)
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in:\n{text}");
}
