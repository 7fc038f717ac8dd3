//! A synthetic receiver: one epoch a second from noon on 1 March 2026, each 11 m further north.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::symlink;
use std::path::Path;

use chrono::{DateTime, TimeDelta, Utc};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};
use serde_json::Value;

const START: &str = "2026-03-01T12:00:00Z";

pub struct Receiver {
    near: File,
    _far: File,
    /// How many epochs it has sent.
    pub sent: u32,
}

impl Receiver {
    pub fn at(link: &Path) -> Self {
        let (near, _far) = pty_at(link);
        Self { near, _far, sent: 0 }
    }

    /// Sends the next epochs at once. Past some dozens, this waits for a reader.
    pub fn drive(&mut self, seconds: u32) {
        self.near.write_all(epochs(self.sent..self.sent + seconds).as_bytes()).unwrap();
        self.sent += seconds;
    }
}

/// Both ends of a raw pty, with `link` leading to the far one. While that is held open, the pty
/// outlasts an agent that comes and goes.
pub fn pty_at(link: &Path) -> (File, File) {
    let near = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::unlockpt(&near).unwrap();
    let name = pty::ptsname(&near, Vec::new()).unwrap().into_string().unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let far = rustix::fs::open(&name, flags, Mode::empty()).unwrap();
    let mut settings = termios::tcgetattr(&far).unwrap();
    settings.make_raw();
    termios::tcsetattr(&far, OptionalActions::Now, &settings).unwrap();
    let _ = fs::remove_file(link);
    symlink(name, link).unwrap();
    (near.into(), far.into())
}

/// These seconds of the drive. One RMC an epoch, so that no pause can tear an epoch in two.
pub fn epochs(seconds: Range<u32>) -> String {
    let epoch = |second: u32| {
        let time = start() + TimeDelta::seconds(second.into());
        let (clock, date) = (time.format("%H%M%S.00"), time.format("%d%m%y"));
        let (degrees, minutes) = (48 + second / 10_000, f64::from(second % 10_000) * 0.006);
        let body =
            format!("GPRMC,{clock},A,{degrees}{minutes:07.4},N,01131.4100,E,21.6,0.0,{date},,,A");
        format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))
    };
    seconds.map(epoch).collect()
}

/// The second of the drive in a report's `locTimestamp`.
#[track_caller]
pub fn second_of(report: &Value) -> u32 {
    let time: DateTime<Utc> = report["locTimestamp"].as_str().unwrap().parse().unwrap();
    (time - start()).num_seconds().try_into().unwrap()
}

fn start() -> DateTime<Utc> {
    START.parse().unwrap()
}
