//! Probes the receiver and the modem.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::agent::Status;
use crate::daemon::destination::Found;
use crate::input::modem::{self, ModemConfig, ModemNews};
use crate::input::source::{self, GnssConfig, Health, Reading};
use crate::model::{Event, Fix, FixType, Radio, Timestamp, describe_quality};
use crate::support::system::Stopwatch;

/// Just longer than it takes for a silent receiver or modem to be called so.
const LISTEN: Duration = Duration::from_secs(6);
/// For a receiver that speaks seldom, or whose baud rate is being searched for.
const LONGEST_LISTEN: Duration = Duration::from_secs(20);
/// The first epoch heard may lack some of its sentences.
const ENOUGH_FIXES: u32 = 2;

pub(super) struct Heard {
    pub receiver: Found,
    pub modem: Option<Found>,
    /// Of a live fix.
    pub time: Option<Timestamp>,
}

pub(super) async fn listen(gnss: GnssConfig, modem: Option<ModemConfig>) -> Heard {
    // The modem stays open meanwhile, as its `init` may be what starts the receiver.
    let mut modem = modem.map(|config| (config.to_string(), modem::spawn(config)));
    let of_modem = async {
        let (name, news) = modem.as_mut()?;
        Some(listen_to_modem(name, news).await)
    };
    let ((receiver, time), modem) = tokio::join!(listen_to_receiver(gnss), of_modem);
    Heard { receiver, modem, time }
}

async fn listen_to_receiver(gnss: GnssConfig) -> (Found, Option<Timestamp>) {
    let (name, clock) = (gnss.source.to_string(), Stopwatch::start());
    let usual = LISTEN.max(gnss.max_age).min(LONGEST_LISTEN);
    let mut readings = source::spawn(gnss);
    let (mut health, mut fixes, mut last, mut time) = (Health::default(), 0, None, None);
    while fixes < ENOUGH_FIXES {
        let is_unreadable = health.tally.bytes > 0 && health.tally.sentences == 0;
        let end = if is_unreadable { LONGEST_LISTEN } else { usual };
        let reading = tokio::select! {
            biased;
            () = clock.sleep_until(Some(end)) => break,
            reading = readings.recv() => reading,
        };
        let fix = match reading {
            Some(Reading::Live(fix)) => {
                time = Some(fix.time);
                Some(fix)
            }
            Some(Reading::Log(epoch)) => epoch.fix,
            Some(Reading::Health(now)) => {
                health = now;
                None
            }
            Some(Reading::LogEnded) | None => break,
        };
        (fixes, last) = (fixes + u32::from(fix.is_some()), fix.or(last));
    }
    let silence = || format!("no fix from {name} in {} s", clock.elapsed().as_secs());
    let found = last.map(|Fix { position, time, fix_type, satellites_used, hdop, .. }| {
        let quality = describe_quality(fix_type.map(FixType::name), satellites_used, hdop);
        format!("{name}: {}", describe(position.lat(), position.lon(), time, quality))
    });
    (found.ok_or_else(|| health.problem.unwrap_or_else(silence)), time)
}

fn describe(lat: f64, lon: f64, time: Timestamp, quality: Vec<String>) -> String {
    [vec![format!("{lat:.6}, {lon:.6} at {time}")], quality].concat().join(", ")
}

async fn listen_to_modem(name: &str, news: &mut mpsc::Receiver<ModemNews>) -> Found {
    let (mut is_registered, mut radio, mut problem) = (None, Radio::default(), None);
    let until_cell = async {
        while let Some(news) = news.recv().await {
            match news {
                ModemNews::Event(Event::Radio(update)) => return radio.apply(&update),
                ModemNews::Event(event) => is_registered = Some(event == Event::ModemRegistered),
                ModemNews::Problem(now) => problem = now,
            }
        }
    };
    // What has been heard by then is the answer.
    let _ = timeout(LISTEN, until_cell).await;
    let cells: Vec<_> = radio.coverage().serving.iter().map(ToString::to_string).collect();
    match (problem, is_registered) {
        _ if !cells.is_empty() => Ok(format!("{name} is registered in {}", cells.join(" and "))),
        (Some(problem), _) => Err(problem),
        (None, Some(true)) => Ok(format!("{name} is registered, and names no LTE or NR cell")),
        (None, Some(false)) => Err(format!("{name} is not registered in a network")),
        (None, None) => Err(format!("{name} has not answered in {} s", LISTEN.as_secs())),
    }
}

pub(super) fn from_status(
    status: &Status,
    gnss: &GnssConfig,
    modem: Option<&ModemConfig>,
) -> Heard {
    let told = |found: Found| {
        let note = |text| format!("{text} (says the running agent)");
        found.map(note).map_err(note)
    };
    let problem_of = |name: &str| status.problems.iter().find(|it| it.contains(name)).cloned();
    let (source, fix) = (gnss.source.to_string(), status.fix.as_ref().filter(|fix| fix.fresh));
    let receiver = fix.map(|fix| {
        let quality = describe_quality(fix.fix_type.as_deref(), fix.satellites_used, fix.hdop);
        format!("{source}: {}", describe(fix.lat, fix.lon, fix.time, quality))
    });
    let receiver = receiver.ok_or_else(|| {
        problem_of(&source).unwrap_or_else(|| format!("no fresh fix from {source}"))
    });
    let modem = modem.map(ToString::to_string).map(|name| match problem_of(&name) {
        Some(problem) => Err(problem),
        None if status.serving_cells.is_empty() => Err(format!("{name} is in no LTE or NR cell")),
        None => Ok(format!("{name} is registered in {}", status.serving_cells.join(" and "))),
    });
    Heard { receiver: told(receiver), modem: modem.map(told), time: fix.map(|fix| fix.time) }
}
