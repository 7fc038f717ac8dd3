//! All sentences here are synthetic.

mod dates;
mod epochs;
mod faults;
mod files;
mod invariants;
mod live;
mod properties;
mod receivers;

use std::io::Cursor;

use super::{Epoch, Options, Tally};
use crate::input::log::{LogError, LogOptions, LogReader};
use crate::model::Fix;

const HERE: &str = "4807.0380,N,01131.0000,E";

/// A whole line, with its checksum.
fn line(body: &str) -> String {
    format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))
}

fn rmc_on(time: &str, date: &str) -> String {
    line(&format!("GPRMC,{time},A,{HERE},10.0,90.0,{date},,,A"))
}

fn rmc(time: &str) -> String {
    rmc_on(time, "010326")
}

pub(crate) fn gga(time: &str) -> String {
    line(&format!("GPGGA,{time},{HERE},1,08,0.9,545.4,M,46.9,M,,"))
}

/// The epochs at these seconds after noon on 2026-03-01.
pub(crate) fn drive(seconds: std::ops::Range<u32>) -> String {
    let epoch = |second: u32| {
        let time = format!("{}{:02}{:02}.00", 12 + second / 3600, second / 60 % 60, second % 60);
        let satellites = line("GPGSV,1,1,02,04,40,083,46,05,17,308,41");
        [rmc(&time), gga(&time), line("GPGSA,A,3,04,05,,09,12,,,24,,,,,2.5,1.3,2.1"), satellites]
    };
    seconds.flat_map(epoch).collect()
}

struct Reading {
    epochs: Vec<Epoch>,
    fixes: Vec<Fix>,
    tally: Tally,
    error: Option<LogError>,
}

fn read_with(log: impl Into<Vec<u8>>, options: Options) -> Reading {
    let options = LogOptions { nmea: options, track_speed: None };
    let mut reader = LogReader::new("the log", Cursor::new(log.into()), options);
    let mut error = None;
    let epochs: Vec<_> =
        reader.by_ref().filter_map(|epoch| epoch.map_err(|it| error = Some(it)).ok()).collect();
    let fixes = epochs.iter().filter_map(|epoch| epoch.fix).collect();
    Reading { epochs, fixes, tally: reader.tally().clone(), error }
}

fn read(log: impl Into<Vec<u8>>) -> Reading {
    read_with(log, Options::default())
}

fn dated(date: &str) -> Options {
    Options { date: Some(super::parse_date(date).unwrap()), ..Options::default() }
}

/// The fixes of these sentence bodies, on 2026-03-01 unless they say otherwise.
fn fixes_of(bodies: &[&str]) -> Vec<Fix> {
    let log: String = bodies.iter().map(|body| line(&body.replace('@', HERE))).collect();
    read_with(log, dated("2026-03-01")).fixes
}

fn times(fixes: &[Fix]) -> Vec<String> {
    fixes.iter().map(|fix| fix.time.to_string()).collect()
}

#[track_caller]
fn assert_near(value: Option<f64>, expected: f64) {
    assert!(value.is_some_and(|value| (value - expected).abs() < 1e-3), "{value:?} != {expected}");
}
