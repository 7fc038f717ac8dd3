//! A kill leaves the kernel's cache intact, and a power cut does not. So what reaches the disk,
//! and when, is read from the agent's system calls.

use std::time::Duration;

use super::*;

const STRACE: [&str; 6] = [
    "strace",
    "-DTyxx",
    "-ttt",
    "--string-limit=4096",
    "--output=trace",
    "--trace=read,write,writev,sendto,pwrite64,ftruncate,fsync,fdatasync",
];
const NOON_MS: u64 = 1_772_366_400_000;

struct Call {
    began_s: f64,
    ended_s: f64,
    /// With its escapes undone.
    text: Vec<u8>,
}

impl Call {
    fn parse(line: &str) -> Option<Self> {
        let (began, rest) = line.split_once(' ')?;
        let (call, took) = rest.strip_suffix('>')?.rsplit_once(" <")?;
        let mut parts = call.split("\\x");
        let mut text = parts.next()?.as_bytes().to_vec();
        for part in parts {
            text.push(u8::from_str_radix(&part[..2], 16).unwrap());
            text.extend(part[2..].bytes());
        }
        let began_s = began.parse().ok()?;
        Some(Self { began_s, ended_s: began_s + took.parse::<f64>().ok()?, text })
    }

    fn has(&self, bytes: impl AsRef<[u8]>) -> bool {
        memchr::memmem::find(&self.text, bytes.as_ref()).is_some()
    }

    fn changes_the_store(&self) -> bool {
        self.has("/lmc.db") && !self.text.starts_with(b"read")
    }
}

fn trace(mut harness: Harness) -> Vec<Call> {
    harness.agent.kill();
    let text = wait_for("the trace's end", || {
        let text = std::fs::read_to_string(harness.device.path("trace")).unwrap();
        if text.contains("+++ killed") { Ok(text) } else { Err("it goes on") }
    });
    text.lines().filter_map(Call::parse).collect()
}

/// The place of the call that read this second's epoch.
fn reading_of(calls: &[Call], second: u32) -> usize {
    calls.iter().position(|call| call.has(epochs(second..second + 1))).unwrap()
}

/// When the first write of this second's report had been synced.
fn synced_s(calls: &[Call], second: u32) -> f64 {
    // As SQLite writes an integer of this size.
    let time = &(NOON_MS + u64::from(second) * 1000).to_be_bytes()[2..];
    let mut rest = calls.iter().skip_while(|call| !(call.changes_the_store() && call.has(time)));
    let is_sync = |call: &&Call| call.text.starts_with(b"fsync") && call.has("/lmc.db-wal>) = 0");
    rest.find(is_sync).expect("the report was never synced").ended_s
}

#[test]
#[ignore = "needs strace"]
fn a_report_that_is_not_acknowledged_is_synced_within_its_second() {
    for situation in ["off network", "a silent server"] {
        let mut harness = Harness::under(&STRACE, "");
        match situation {
            "off network" => harness.device.event("link-down"),
            _ => harness.server.script(|_| Some(Reply::Silence)),
        }
        for _ in 0..30 {
            harness.drive(1);
            std::thread::sleep(Duration::from_millis(100));
        }
        wait_until("every report to be on disk", || on_disk(&harness.device) == 30);
        let calls = trace(harness);
        // The first epoch is known to be whole only after a silence, so its reading is not its trigger.
        let delay_s = |second| synced_s(&calls, second) - calls[reading_of(&calls, second)].ended_s;
        let worst_s = (2..30).map(delay_s).fold(0.0, f64::max);
        println!("{situation}: from reading a fix to its sync, at most {worst_s:.3} s");
        assert!(worst_s < 1.0);
    }
}

#[test]
#[ignore = "needs strace"]
fn an_emergency_report_is_synced_before_it_is_sent() {
    let mut harness = Harness::under(&STRACE, "");
    harness.drive(1);
    harness.device.event("emergency-alert");
    harness.drive(3);
    harness.device.wait_for(|status| status["delivered_live"] == 5);
    let calls = trace(harness);
    for second in 0..4 {
        let time = format!("12:00:0{second}.000Z");
        let is_it = |call: &&Call| {
            call.text.starts_with(b"write") && call.has("\"EMERGENCY\"") && call.has(&time)
        };
        assert!(synced_s(&calls, second) <= calls.iter().find(is_it).unwrap().began_s);
    }
}

#[test]
#[ignore = "needs strace"]
fn a_healthy_link_costs_no_write() {
    let mut harness = Harness::under(&STRACE, "");
    for _ in 0..30 {
        harness.drive(1);
        harness.server.ask(json!({ "requestHistoryStatus": true }));
        std::thread::sleep(Duration::from_millis(100));
    }
    harness.device.wait_for(|status| status["delivered_live"] == 30);
    let calls = trace(harness);
    let (start, drive) = calls.split_at(reading_of(&calls, 0));
    assert!(start.iter().any(Call::changes_the_store), "the trace would not show a write");
    assert_eq!(drive.iter().filter(|call| call.changes_the_store()).count(), 0);
}
