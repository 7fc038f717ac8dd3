//! Plays a log and a scenario through the simulated world.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::account::{Account, Disposition};
use super::message::Message;
use super::network::Transit;
use super::page;
use super::scenario::{Action, Scenario};
use super::summary::{Check, Summary};
use super::timeline::Timeline;
use super::trace::Trace;
use super::world::{Observer, World, WorldError};
use crate::agent::Notice;
use crate::input::nmea::{Epoch, LogError, NOT_BEFORE};
use crate::model::{Position, Recorded, Timestamp};
use crate::protocol::http::Agent;
use crate::protocol::http::wire::location::HistoryEvent;
use crate::support::export::{Format, Point, TrackWriter};

/// How far into a log to look for the date of its start.
const MAX_UNDATED_EPOCHS: usize = 100_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReplayError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    World(#[from] WorldError),
    #[error("cannot write {}: {error}", path.display())]
    Write { path: PathBuf, error: io::Error },
}

/// What a replay found.
pub(crate) struct Replay {
    pub start: Timestamp,
    pub summary: Summary,
    pub checks: Vec<Check>,
    pub timeline: Timeline,
    pub(super) reports: Vec<(Recorded, Disposition)>,
    /// Every fix, if there is a page to draw.
    pub(super) path: Vec<Position>,
}

/// With `out`, writes `wire.jsonl`, `track.geojson` and `report.html` there; `title` heads the page.
pub(crate) fn replay(
    mut log: impl Iterator<Item = Result<Epoch, LogError>>,
    Scenario { setup, mut events, expectations }: Scenario,
    out: Option<&Path>,
    title: &str,
) -> Result<Replay, ReplayError> {
    let (start, mut opening) = read_opening(&mut log)?;
    let wire_path = out.map(|out| out.join("wire.jsonl"));
    let trace = wire_path.as_deref().map(|path| writing(path, create)).transpose()?;
    let watch =
        Recorder { trace: trace.map(|file| Trace::new(file, start)), ..Recorder::default() };
    let first_fix = opening.front_mut().and_then(|epoch| epoch.fix.take());
    let (mut fixes, mut path) =
        (u64::from(first_fix.is_some()), Vec::from_iter(first_fix.map(|fix| fix.position)));
    let mut world = World::start(setup, start, first_fix, watch)?;

    events.sort_by_key(|(at, _)| *at);
    let mut events = events.into_iter().peekable();
    for epoch in opening.into_iter().map(Ok).chain(log) {
        let Epoch { offset, fix, .. } = epoch?;
        while let Some((at, action)) = events.next_if(|(at, _)| *at < offset) {
            world.run_until(at);
            world.act(&action)?;
        }
        world.run_until(offset);
        if let Some(fix) = fix {
            world.fix(fix);
            fixes += 1;
            path.extend(out.map(|_| fix.position));
        }
    }
    for (at, action) in events {
        world.run_until(at);
        world.act(&action)?;
    }
    if !world.settle() {
        world.observer.timeline.give_up();
    }

    let (Recorder { account, timeline, trace }, contents) = world.finish()?;
    let (reports, summary) = account.close(contents);
    let summary = Summary { fixes, ..summary };
    let checks = expectations.into_iter().map(|expectation| expectation.check(&summary)).collect();
    let replay = Replay { start, summary, checks, timeline, reports, path };
    if let Some(((out, trace), wire_path)) = out.zip(trace).zip(wire_path) {
        writing(&wire_path, |_| trace.finish())?;
        writing(&out.join("track.geojson"), |path| write_track(path, &replay.reports))?;
        writing(&out.join("report.html"), |path| fs::write(path, page::render(&replay, title)))?;
    }
    Ok(replay)
}

/// The time of the log's first epoch, and the epochs that had to be read to learn it.
fn read_opening(
    log: &mut impl Iterator<Item = Result<Epoch, LogError>>,
) -> Result<(Timestamp, VecDeque<Epoch>), LogError> {
    let mut opening = VecDeque::new();
    for epoch in log.take(MAX_UNDATED_EPOCHS) {
        let epoch = epoch?;
        // A receiver without a fix may have the wrong date.
        let start = epoch.fix.map(|fix| fix.time - epoch.offset);
        opening.push_back(epoch);
        if let Some(start) = start {
            return Ok((start, opening));
        }
    }
    Ok((NOT_BEFORE, opening))
}

fn writing<T>(path: &Path, write: impl FnOnce(&Path) -> io::Result<T>) -> Result<T, ReplayError> {
    write(path).map_err(|error| ReplayError::Write { path: path.into(), error })
}

fn create(path: &Path) -> io::Result<BufWriter<File>> {
    path.parent().map(fs::create_dir_all).transpose()?;
    File::create(path).map(BufWriter::new)
}

fn write_track(path: &Path, reports: &[(Recorded, Disposition)]) -> io::Result<()> {
    let mut track = TrackWriter::new(create(path)?, Format::Geojson);
    for (recorded, fate) in reports {
        track.write(&Point {
            kind: Some(fate.name()),
            ..Point::from(&HistoryEvent::from(recorded))
        })?;
    }
    track.finish().map(drop)
}

#[derive(Default)]
struct Recorder {
    account: Account,
    timeline: Timeline,
    trace: Option<Trace<BufWriter<File>>>,
}

impl Observer for Recorder {
    fn on_action(&mut self, now: Duration, action: &Action) {
        self.timeline.on_action(now, action);
    }

    fn on_notice(&mut self, _: Duration, notice: &Notice) {
        self.account.on_notice(notice);
    }

    fn on_transit_end(&mut self, now: Duration, transit: &Transit) {
        let Transit { message, is_delivered } = transit;
        if !is_delivered && let Some(location) = message.location() {
            self.timeline.on_location(now, message, &location, false);
        } else if let Some(request) = message.location_request().filter(|_| *is_delivered) {
            self.timeline.on_request(now, &request);
        }
        if let Some(trace) = &mut self.trace {
            trace.on_transit_end(transit);
        }
    }

    fn on_served(&mut self, now: Duration, message: &Message) {
        if let Some(location) = message.location() {
            self.timeline.on_location(now, message, &location, true);
            self.account.delivered(message, &location);
        }
    }

    fn on_idle(&mut self, now: Duration, agent: &Agent) {
        self.timeline.on_idle(now, agent);
    }
}
