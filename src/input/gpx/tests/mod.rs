//! All files here are synthetic.

mod faults;
mod files;
mod properties;
mod times;

use std::io::{Cursor, Read};

use crate::input::log::{LogError, LogOptions, LogReader};
use crate::input::nmea::{Epoch, Tally};
use crate::model::{Fix, Timestamp};

/// 2026-03-01T12:00:00Z.
const NOON: Timestamp = Timestamp::from_millis(1_772_366_400_000);

/// A GPX file whose content begins on line 3.
fn gpx(content: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <gpx version=\"1.1\" creator=\"test\" xmlns=\"http://www.topografix.com/GPX/1/1\">\n\
         {content}</gpx>\n"
    )
}

fn track(points: &str) -> String {
    format!("<trk><trkseg>{points}</trkseg></trk>\n")
}

/// A line each, at these seconds after noon.
fn timed(element: &str, seconds: impl IntoIterator<Item = u64>) -> String {
    let point = |second| {
        let time = NOON + std::time::Duration::from_secs(second);
        format!(
            "<{element} lat=\"48.5\" lon=\"11.25\"><ele>520</ele><time>{time}</time></{element}>\n"
        )
    };
    seconds.into_iter().map(point).collect()
}

struct Reading {
    epochs: Vec<Epoch>,
    fixes: Vec<Fix>,
    tally: Tally,
    error: Option<LogError>,
}

impl Reading {
    fn of(input: impl Read + Send + 'static, options: LogOptions) -> Self {
        let (mut log, mut error) = (LogReader::new("a.gpx", input, options), None);
        let epochs: Vec<_> =
            log.by_ref().filter_map(|epoch| epoch.map_err(|it| error = Some(it)).ok()).collect();
        let fixes = epochs.iter().filter_map(|epoch| epoch.fix).collect();
        Self { epochs, fixes, tally: log.tally().clone(), error }
    }

    /// Of the fixes, after noon. There must have been no error.
    #[track_caller]
    fn seconds(&self) -> Vec<i64> {
        assert!(self.error.is_none(), "{:?}", self.error);
        self.fixes.iter().map(|fix| (fix.time.millis() - NOON.millis()) / 1000).collect()
    }

    #[track_caller]
    fn refusal(&self) -> String {
        self.error.as_ref().expect("an error").to_string()
    }
}

fn read(file: impl Into<Vec<u8>>) -> Reading {
    Reading::of(Cursor::new(file.into()), LogOptions::default())
}

fn at_speed(kmh: &str) -> LogOptions {
    LogOptions { track_speed: Some(kmh.parse().unwrap()), ..LogOptions::default() }
}

/// A file of one track point at noon, which has these elements too.
fn with_children(children: &str) -> String {
    gpx(&track(&timed("trkpt", [0]).replace("<ele>520</ele>", children)))
}

#[track_caller]
fn fix_with(children: &str) -> Fix {
    let reading = read(with_children(children));
    assert_eq!(reading.seconds(), [0]);
    reading.fixes[0]
}
