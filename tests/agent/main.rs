//! The real `lmc`, as a process, on real files, ptys and sockets.

#[path = "../common/mod.rs"]
pub mod common;

mod alerts;
mod button;
mod certificates;
mod commands;
mod configuration;
mod end_to_end;
mod faults;
mod front_ends;
mod gpio;
mod http2;
mod limits;
mod link;
mod oauth;
mod poll;
mod privacy;
mod probe;
mod proxy;
mod receivers;
#[cfg(feature = "sip")]
mod sip;
mod sources;
mod storage;
mod syscalls;
mod tls;
mod traccar;

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use common::*;

const USER_AGENT: &str = concat!("mcloc/", env!("CARGO_PKG_VERSION"));

/// One that a script gives over and over.
type Answer = fn() -> Reply;

/// A running agent on a pty, with its server's configuration in force.
struct Harness {
    agent: Process,
    receiver: Receiver,
    device: Device,
    server: Mock,
}

impl Harness {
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

    /// With the agent started by a tool that then becomes it, as `strace -D` does.
    fn under(tool: &[&str], keys: &str) -> Self {
        let server = Mock::start(every_fix());
        let device = Device::new(&server.url);
        device.set(keys);
        let (receiver, agent) =
            (device.plug_in(), device.start_with(&mut run_under(tool, &device)));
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

    /// Stops the agent, does something to its folder, and starts it again.
    fn restart(&mut self, meanwhile: impl FnOnce(&Device)) {
        self.agent.stop();
        meanwhile(&self.device);
        self.agent = self.device.start();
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

/// `lmc run` behind another command, in the device's folder.
fn run_under(tool: &[&str], device: &Device) -> Command {
    let mut command = Command::new(tool[0]);
    command.args(&tool[1..]).args([LMC, "run", "--config", "lmc.toml"]);
    command.current_dir(device.path("")).env_remove("RUST_LOG");
    command
}

/// Waits until the server has this many reports. Of a burst, those that wait for 2 s become history.
fn collect_burst(server: &Mock, device: &Device, reports: usize) -> Vec<Value> {
    device.wait_for(|status| status["reports"] == reports && status["unacknowledged"] == 0);
    server.ask(json!({ "requestLocationHistory": {} }));
    server.wait_for_reports(reports)
}

/// What `lmc export` prints, a report a line.
fn exported(device: &Device) -> Vec<Value> {
    let lines = device.lmc(&["export"]).success();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Of the `emergency-alert`s that the server has acknowledged.
fn alert_ids(server: &Mock) -> BTreeSet<String> {
    let alerts = server.reports().into_iter().filter(|it| it["triggerId"][0] == "emergency-alert");
    alerts.map(|alert| alert["ext"]["id"].to_string()).collect()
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

/// How many reports have been committed. Unlike `lmc export`, this does not prompt the agent.
fn on_disk(device: &Device) -> u32 {
    let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY;
    let store = rusqlite::Connection::open_with_flags(device.path("lmc.db"), flags).unwrap();
    store.query_row("SELECT count(*) FROM reports", [], |row| row.get(0)).unwrap()
}
