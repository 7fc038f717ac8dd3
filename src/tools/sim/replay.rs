//! Plays a log and a scenario through the simulated world.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::account::{Account, Entry};
use super::coverage::{self, Shortfall};
use super::expectation::{Check, Expectation};
use super::figures::Figures;
use super::gaps::{Gaps, LogGaps};
use super::message::Message;
use super::network::Transit;
use super::outcome::Replay;
use super::page;
use super::scenario::{Action, Scenario};
use super::summary::Summary;
use super::timeline::Timeline;
use super::trace::Trace;
use super::world::http::{Http, HttpObserver};
use super::world::{Observer, World, WorldError};
use crate::agent::Notice;
use crate::input::log::LogError;
use crate::input::nmea::{Epoch, NOT_BEFORE};
use crate::model::Timestamp;
use crate::protocol::http::Agent;
use crate::protocol::http::wire::location::HistoryEvent;
use crate::server::Server;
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

/// With `out`, writes `wire.jsonl`, `track.geojson`, `summary.json` and `report.html` there;
/// `title` heads the page.
pub(crate) fn replay(
    mut log: impl Iterator<Item = Result<Epoch, LogError>>,
    Scenario { setup, tiles, schedule, expectations, .. }: Scenario,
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
    let max_fix_age = setup.agent.max_fix_age();
    let (quality, seed) = (setup.quality, setup.seed);
    let mut world = World::start(Http::new(setup), watch, quality, start, seed)?;
    // The first fix comes before the registration, so that the log-on has a position.
    first_fix.into_iter().for_each(|fix| world.fix(fix));
    world.peers.register_at_once(&mut world.scene);

    let mut events = schedule.actions().into_iter().peekable();
    let mut log_gaps = LogGaps::new(max_fix_age);
    for epoch in opening.into_iter().map(Ok).chain(log) {
        let Epoch { offset, fix, .. } = epoch?;
        while let Some((at, action)) = events.next_if(|(at, _)| *at < offset) {
            world.run_until(at);
            world.act(&action)?;
        }
        world.run_until(offset);
        log_gaps.note_epoch(offset, fix.is_some());
        if let Some(fix) = fix {
            world.fix(fix);
            fixes += 1;
            path.extend(out.map(|_| fix.position));
        }
    }
    let log_end = log_gaps.end();
    play_to_the_end(&mut world, log_end, events)?;

    let in_store = world.finish()?;
    let Recorder { account, timeline, trace, bytes } = world.scene.observer;
    let (reports, duplicates) = account.close(world.peers.held_report_ids()?, in_store);
    let gaps = Gaps::of(&reports, &log_gaps);
    let figures = Figures::of(&reports, &gaps, max_fix_age, bytes);
    let summary = Summary { fixes, figures, ..Summary::of(&reports, duplicates) };
    let shortfalls = coverage::shortfalls(&schedule, log_end, &summary);
    let (checks, warnings) = judge(expectations, shortfalls, &summary, &gaps);
    let replay = Replay { start, summary, checks, warnings, timeline, gaps, reports, path };
    if let Some(((out, trace), wire_path)) = out.zip(trace).zip(wire_path) {
        writing(&wire_path, |_| trace.finish())?;
        writing(&out.join("track.geojson"), |path| write_track(path, &replay.reports))?;
        let summary = serde_json::to_string(&replay.summary).expect("plain numbers") + "\n";
        writing(&out.join("summary.json"), |path| fs::write(path, summary))?;
        writing(&out.join("report.html"), |path| {
            fs::write(path, page::render(&replay, title, &tiles))
        })?;
    }
    Ok(replay)
}

/// Plays the events of the log's last instant, and then those after it, until all is quiet.
fn play_to_the_end(
    world: &mut World<Http, Recorder>,
    log_end: Duration,
    events: impl Iterator<Item = (Duration, Action)>,
) -> Result<(), WorldError> {
    let (last, late): (Vec<_>, Vec<_>) = events.partition(|(at, _)| *at <= log_end);
    last.iter().try_for_each(|(_, action)| world.act(action))?;
    world.stop_triggers();
    if !late.is_empty() {
        world.scene.observer.timeline.end_log(log_end);
    }
    for (at, action) in late.iter().filter(|(_, it)| coverage::is_played_after_the_log(it)) {
        world.run_until(*at);
        world.act(action)?;
    }
    if !world.settle() {
        world.scene.observer.timeline.give_up();
    }
    Ok(())
}

/// Gives the checks and the warnings. Only a replay that is a test can fail.
fn judge(
    expectations: Option<Vec<Expectation>>,
    shortfalls: Vec<Shortfall>,
    summary: &Summary,
    gaps: &Gaps,
) -> (Vec<Check>, Vec<String>) {
    let (mut checks, mut warnings) = (Vec::new(), Vec::new());
    for shortfall in shortfalls {
        checks.extend(shortfall.as_failure().filter(|_| expectations.is_some()));
        warnings.push(shortfall.text);
    }
    checks.extend(expectations.iter().flatten().map(|it| it.check(summary, gaps)));
    (checks, warnings)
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

fn write_track(path: &Path, reports: &[Entry]) -> io::Result<()> {
    let mut track = TrackWriter::new(create(path)?, Format::Geojson);
    for Entry { recorded, disposition, .. } in reports {
        track.write(&Point {
            kind: Some(disposition.name()),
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
    bytes: u64,
}

impl Observer<Message> for Recorder {
    fn on_action(&mut self, now: Duration, action: &Action) {
        self.timeline.on_action(now, action);
    }

    fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.account.on_notice(now, notice);
    }

    fn on_transit_end(&mut self, now: Duration, transit: &Transit<Message>) {
        let Transit { message, is_delivered } = transit;
        self.bytes += message.bytes_on_wire() as u64;
        if !is_delivered && let Some(location) = message.location() {
            self.timeline.on_location(now, message, &location, false);
        } else if let Some(request) = message.location_request().filter(|_| *is_delivered) {
            self.timeline.on_request(now, &request);
        }
        if let Some(trace) = &mut self.trace {
            trace.on_transit_end(transit);
        }
    }
}

impl HttpObserver for Recorder {
    fn on_served(&mut self, now: Duration, message: &Message) {
        if let Some(location) = message.location() {
            self.timeline.on_location(now, message, &location, true);
            self.account.delivered(now, message, &location);
        }
    }

    fn on_idle(&mut self, now: Duration, agent: &Agent, _: &Server) {
        self.timeline.on_idle(now, agent);
    }
}
