//! Prints alarms, and notifications as they come, with progress on a terminal.

use std::io::{self, BufWriter, Stdout, Write};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar};
use serde_json::json;

use crate::model::Measurement;
use crate::protocol::http::wire::information::{Alarm, Notification, UserLocation};
use crate::support::export::{Format, GpxTracks, Point, TrackWriter};

const TICK: Duration = Duration::from_millis(120);

pub(crate) struct Output {
    sink: Sink,
    shows_status: bool,
    shows_only_history: bool,
    rows: u64,
    progress: ProgressBar,
}

enum Sink {
    Table(BufWriter<Stdout>),
    StatusLines(BufWriter<Stdout>),
    Track(TrackWriter<BufWriter<Stdout>>),
    /// Printed at the end, since a track runs from its oldest point.
    Gpx(GpxTracks),
}

impl Output {
    /// Without a format, it prints a table.
    pub fn of_reports(format: Option<Format>, only_history: bool) -> io::Result<Self> {
        let out = BufWriter::new(io::stdout());
        let sink = match format {
            Some(Format::Gpx) => Sink::Gpx(GpxTracks::new(only_history)?),
            Some(format) => Sink::Track(TrackWriter::new(out, format)),
            None => Sink::Table(out),
        };
        Ok(Self::new(sink, false, only_history))
    }

    pub fn of_statuses(as_json: bool) -> Self {
        let sink = if as_json { Sink::StatusLines } else { Sink::Table };
        Self::new(sink(BufWriter::new(io::stdout())), true, false)
    }

    fn new(sink: Sink, shows_status: bool, shows_only_history: bool) -> Self {
        let progress = ProgressBar::new_spinner().with_message("waiting; Ctrl-C cancels");
        if !progress.is_hidden() {
            progress.enable_steady_tick(TICK);
        }
        Self { sink, shows_status, shows_only_history, rows: 0, progress }
    }

    pub(super) fn show(&mut self, notification: &Notification) -> io::Result<()> {
        self.progress.clone().suspend(|| {
            notification.locations.iter().try_for_each(|location| self.print(location))?;
            match &mut self.sink {
                Sink::Table(out) | Sink::StatusLines(out) => out.flush(),
                Sink::Track(track) => track.flush(),
                Sink::Gpx(_) => Ok(()),
            }
        })?;
        let last = notification
            .locations
            .last()
            .and_then(|l| l.ext.location_history_data.as_ref()?.last());
        let reach =
            last.and_then(|report| report.loc_timestamp).map(|time| format!(", back to {time}"));
        let (count, reach) = (HumanCount(self.rows), reach.unwrap_or_default());
        self.progress.set_message(format!("{count} so far{reach}; Ctrl-C cancels"));
        Ok(())
    }

    /// Ends the document, so that what came before a failure or a cancel can still be read.
    pub fn finish(self, is_complete: bool) -> io::Result<()> {
        self.progress.finish_and_clear();
        match self.sink {
            Sink::Track(track) if is_complete || self.rows > 0 => track.finish().map(drop),
            Sink::Gpx(tracks) if is_complete || self.rows > 0 => {
                tracks.finish(BufWriter::new(io::stdout()))
            }
            Sink::Table(_) if is_complete && self.rows == 0 => writeln!(io::stderr(), "no reports"),
            _ => Ok(()),
        }
    }

    fn print(&mut self, location: &UserLocation) -> io::Result<()> {
        if self.shows_status {
            return self.print_status(location);
        }
        let (reports, kind) = match &location.ext.location_history_data {
            Some(history) => (history.clone(), Some("history")),
            None if self.shows_only_history => return Ok(()),
            None => (vec![location.top_level()], None),
        };
        for report in &reports {
            let (user, label) =
                (location.mc_service_ids.first().cloned(), location.ue_label.clone());
            let point = Point { user, label, kind, ..Point::from(report) };
            match &mut self.sink {
                Sink::Track(track) => track.write(&point)?,
                Sink::Gpx(tracks) => tracks.add(location.ext.client_id.as_deref(), &point)?,
                Sink::Table(out) | Sink::StatusLines(out) => {
                    report_row(out, self.rows == 0, &point)?
                }
            }
            self.rows += 1;
        }
        Ok(())
    }

    fn print_status(&mut self, location: &UserLocation) -> io::Result<()> {
        let status = location.ext.location_history_status.as_ref();
        let (user, label) = (location.mc_service_ids.first(), location.ue_label.as_ref());
        let stored = status.map(|status| status.stored_reports);
        let (start, end) = status.map(|s| (s.start_time, s.end_time)).unwrap_or_default();
        let triggers = status.map(|status| &status.trigger_id[..]).unwrap_or_default();
        self.rows += 1;
        match &mut self.sink {
            Sink::StatusLines(out) => {
                let line = json!({
                    "user": user, "label": label, "stored": stored,
                    "start": start, "end": end, "triggers": triggers,
                });
                writeln!(out, "{line}")
            }
            Sink::Table(out) => {
                const WIDTHS: [usize; 5] = [8, 24, 24, 44, 0];
                if self.rows == 1 {
                    row(
                        out,
                        WIDTHS,
                        ["STORED", "OLDEST", "NEWEST", "DEVICE", "TRIGGERS"].map(String::from),
                    )?;
                }
                row(
                    out,
                    WIDTHS,
                    [cell(stored), cell(start), cell(end), device(user, label), triggers.join(",")],
                )
            }
            Sink::Track(_) | Sink::Gpx(_) => Ok(()),
        }
    }
}

fn report_row(out: &mut impl Write, is_first: bool, point: &Point) -> io::Result<()> {
    const WIDTHS: [usize; 7] = [24, 11, 12, 5, 5, 44, 0];
    if is_first {
        row(
            out,
            WIDTHS,
            ["TIME", "LAT", "LON", "ACC M", "KM/H", "DEVICE", "TRIGGERS"].map(String::from),
        )?;
    }
    let cells = [
        cell(point.time),
        number(point.position.map(|position| position.lat()), 7),
        number(point.position.map(|position| position.lon()), 7),
        number(point.accuracy_m, 0),
        number(point.speed_mps.map(|mps| mps * 3.6), 0),
        device(point.user.as_ref(), point.label.as_ref()),
        remarks(point),
    ];
    row(out, WIDTHS, cells)
}

/// Without a format, it prints a table. In a format, an alarm is its report under the alarm's id.
pub(crate) fn print_alarms(alarms: &[Alarm], format: Option<Format>) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout());
    let mut points = alarms.iter().map(|alarm| {
        let (id, user) = (Some(alarm.id.clone()), Some(alarm.user.clone()));
        (alarm, Point { id, user, label: alarm.label.clone(), ..Point::from(&alarm.report) })
    });
    match format {
        None if alarms.is_empty() => writeln!(io::stderr(), "no open alarms")?,
        None => {
            const WIDTHS: [usize; 6] = [6, 24, 11, 12, 44, 0];
            let head = ["ID", "RAISED", "LAT", "LON", "DEVICE", "TRIGGERS"];
            row(&mut out, WIDTHS, head.map(String::from))?;
            points
                .try_for_each(|(alarm, point)| row(&mut out, WIDTHS, alarm_row(alarm, &point)))?;
        }
        Some(Format::Json) => {
            for (alarm, point) in points {
                let mut line = TrackWriter::new(Vec::new(), Format::Json);
                line.write(&point)?;
                let line = line.finish()?;
                // The report's own members keep their order and their digits.
                out.write_all(line.strip_suffix(b"}\n").unwrap_or(&line))?;
                let Alarm { triggered_at, received_at, count, .. } = alarm;
                let times =
                    format!(r#""triggered_at":"{triggered_at}","received_at":"{received_at}""#);
                writeln!(out, r#",{times},"count":{count}}}"#)?;
            }
        }
        Some(format) => {
            let mut track = TrackWriter::new(&mut out, format);
            points.try_for_each(|(_, point)| track.write(&point))?;
            track.finish()?;
        }
    }
    out.flush()
}

fn alarm_row(alarm: &Alarm, point: &Point) -> [String; 6] {
    let mut remarks = remarks(point);
    remarks.extend((alarm.count > 1).then(|| format!(" (the last of {} alerts)", alarm.count)));
    [
        alarm.id.clone(),
        alarm.triggered_at.to_string(),
        number(point.position.map(|position| position.lat()), 7),
        number(point.position.map(|position| position.lon()), 7),
        device(point.user.as_ref(), point.label.as_ref()),
        remarks,
    ]
}

fn remarks(point: &Point) -> String {
    let mut remarks = point.triggers.join(",");
    remarks.extend(point.is_emergency.then_some(" EMERGENCY"));
    remarks.extend(point.measurement.map(|measurement| match measurement {
        Measurement::DeadReckoning => " (dead reckoning)",
        Measurement::LastKnown => " (last known)",
        Measurement::NoPosition => " (no position)",
        Measurement::Simulated => " (simulated)",
        Measurement::Manual => " (entered by hand)",
    }));
    remarks
}

fn number(value: Option<f64>, decimals: usize) -> String {
    cell(value.map(|value| format!("{value:.decimals$}")))
}

fn row<const N: usize>(
    out: &mut impl Write,
    widths: [usize; N],
    cells: [String; N],
) -> io::Result<()> {
    let padded =
        cells.iter().zip(widths).map(|(cell, width)| format!("{:width$}", printable(cell)));
    writeln!(out, "{}", Vec::from_iter(padded).join("  ").trim_end())
}

fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

fn device(user: Option<&String>, label: Option<&String>) -> String {
    cell(user) + &label.map(|label| format!(" ({label})")).unwrap_or_default()
}

/// A device chooses its label, and must not get to write to a terminal with it.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
