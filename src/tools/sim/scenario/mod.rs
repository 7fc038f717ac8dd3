//! A scenario: how the two sides are set up, what happens to them, and what is expected.

mod action;
mod schedule;

use std::collections::BTreeMap;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use action::Action;
pub(crate) use schedule::{OutageKind, Schedule};
use serde::Deserialize;

use super::clock::parse_clock;
use super::expectation::Expectation;
use super::network::Quality;
use crate::agent;
use crate::input::gpx::TrackSpeed;
use crate::input::log::LogOptions;
use crate::input::nmea;
use crate::model::Timestamp;
use crate::protocol::http::Settings;
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::support::file::{FileError, TextFile};
use crate::support::json;
use crate::support::web::{TileKeys, Tiles};

const DEFAULT_REPORTING: &str = include_str!("../../../../config/reporting.json");
const DEFAULT_USER: &str = "sip:unit7@mcptt.example.org";
/// Retries and polls go on between the log's end and a later event, so a typo must not cost hours.
const LATEST_EVENT: Duration = Duration::from_secs(31 * 86_400);

pub(crate) struct Scenario {
    pub setup: Setup,
    /// How to read the log.
    pub log: LogOptions,
    /// For the page's map.
    pub tiles: Tiles,
    pub schedule: Schedule,
    /// `None` unless the replay is a test.
    pub(super) expectations: Option<Vec<Expectation>>,
}

#[derive(Clone)]
pub(crate) struct Setup {
    pub reporting: ConfigurationDocument,
    pub fetch_history: bool,
    pub seed: u64,
    pub quality: Quality,
    /// The server cannot call the device, which polls.
    pub is_behind_nat: bool,
    pub(super) agent: AgentTable,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Tables {
    reporting: Option<PathBuf>,
    fetch_history: Option<bool>,
    seed: Option<u64>,
    #[serde(default, deserialize_with = "nmea::toml_date")]
    date: Option<Timestamp>,
    #[serde(default, deserialize_with = "nmea::toml_date")]
    not_before: Option<Timestamp>,
    #[serde(default)]
    ignore_checksums: bool,
    track_speed_kmh: Option<TrackSpeed>,
    #[serde(default)]
    link: LinkTable,
    #[serde(default)]
    agent: AgentTable,
    #[serde(default)]
    tiles: TileKeys,
    #[serde(default)]
    event: Vec<toml::Table>,
    expect: Option<BTreeMap<String, toml::Value>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct LinkTable {
    #[serde(default, with = "humantime_serde")]
    rtt: Option<Duration>,
    kbit_per_s: Option<f64>,
    #[serde(default)]
    nat: bool,
}

/// The keys of the agent's own configuration that matter in a replay.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct AgentTable {
    pub mc_service_id: Option<String>,
    #[serde(default)]
    pub groups: Vec<String>,
    pub ue_label: Option<String>,
    pub max_reports: Option<NonZero<u64>>,
    pub max_page_reports: Option<NonZero<u16>>,
    #[serde(default, with = "humantime_serde")]
    pub max_age: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    pub timeout: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    pub retry_max: Option<Duration>,
}

impl AgentTable {
    pub fn user(&self) -> &str {
        self.mc_service_id.as_deref().unwrap_or(DEFAULT_USER)
    }

    pub fn is_target_of(&self, document: &ConfigurationDocument) -> bool {
        document.targets().unwrap_or_default().iter().all(|target| match target {
            Target::User(id) => id == self.user(),
            Target::Group(id) => self.groups.contains(id),
        })
    }

    pub fn max_fix_age(&self) -> Duration {
        self.settings(PathBuf::new()).max_fix_age
    }

    pub fn settings(&self, store: PathBuf) -> Settings {
        let url = |port| format!("http://127.0.0.1:{port}").parse().expect("a plain URL");
        let defaults = Settings::new(self.user(), url(8480), url(8481), store);
        Settings {
            groups: self.groups.clone(),
            ue_label: self.ue_label.clone(),
            max_reports: self.max_reports.map_or(defaults.max_reports, NonZero::get),
            max_page_reports: self
                .max_page_reports
                .map_or(defaults.max_page_reports, |most| most.get().into()),
            max_fix_age: self.max_age.unwrap_or(defaults.max_fix_age),
            timeout: self.timeout.unwrap_or(defaults.timeout),
            retry_max: self.retry_max.unwrap_or(defaults.retry_max),
            ..defaults
        }
    }
}

impl Default for Scenario {
    fn default() -> Self {
        let reporting =
            json::decode(DEFAULT_REPORTING.as_bytes()).expect("the bundled configuration is JSON");
        let setup = Setup {
            reporting,
            fetch_history: true,
            seed: 1,
            quality: Quality::default(),
            is_behind_nat: false,
            agent: AgentTable::default(),
        };
        Self {
            setup,
            log: LogOptions::default(),
            tiles: Tiles::default(),
            schedule: Schedule::default(),
            expectations: None,
        }
    }
}

impl Scenario {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let file = &TextFile::read(path)?;
        let tables: Tables = file.toml()?;
        let Tables { date, not_before, ignore_checksums, track_speed_kmh: track_speed, .. } =
            tables;
        let nmea = nmea::Options { date, not_before, ignore_checksums };
        let mut scenario = Self { log: LogOptions { nmea, track_speed }, ..Self::default() };
        let setup = &mut scenario.setup;
        if let Some(path) = &tables.reporting {
            setup.reporting = load_named(file, "reporting", path, ConfigurationDocument::load)?;
        }
        setup.fetch_history = tables.fetch_history.unwrap_or(setup.fetch_history);
        setup.seed = tables.seed.unwrap_or(setup.seed);
        setup
            .set_link(tables.link.rtt, tables.link.kbit_per_s)
            .map_err(|(key, why)| file.fault(&format!("link.{key}"), why))?;
        for (key, wait) in
            [("agent.timeout", tables.agent.timeout), ("agent.retry-max", tables.agent.retry_max)]
        {
            wait.map(agent::Settings::check_wait)
                .transpose()
                .map_err(|why| file.fault(key, why))?;
        }
        (setup.agent, setup.is_behind_nat) = (tables.agent, tables.link.nat);
        scenario.tiles = Tiles::default()
            .with(&tables.tiles, true)
            .map_err(|(key, why)| file.fault(&format!("tiles.{key}"), why))?;
        let events = tables.event.into_iter().enumerate();
        let events = events.map(|(index, table)| action::read(file, index, table));
        scenario.schedule = Schedule::new(events.collect::<Result<_, _>>()?);
        let expectation = |(key, value): (String, toml::Value)| {
            Expectation::parse(&key, &value)
                .map_err(|why| file.fault(&format!("expect.{key}"), why))
        };
        scenario.expectations =
            tables.expect.map(|table| table.into_iter().map(expectation).collect()).transpose()?;
        Ok(scenario)
    }

    /// Whether nothing happens in it, and nothing is expected of it.
    pub fn is_empty(&self) -> bool {
        self.schedule.is_empty() && self.expectations.as_ref().is_none_or(Vec::is_empty)
    }

    /// A test report with no test in it would pass whatever happened.
    pub fn expect_no_loss_by_default(&mut self) {
        let expectations = self.expectations.get_or_insert_default();
        if expectations.is_empty() {
            let none = |name| Expectation::parse(name, &0.into()).expect("a count of the summary");
            expectations.extend(["lost", "discarded"].map(none));
        }
    }

    /// Reads a time since the log's first epoch, such as `90s`, `1h 5m` or `1:05:00`.
    pub fn parse_time(text: &str) -> Result<Duration, String> {
        if text.contains(':') {
            let refusal = || format!("{text:?} is not a time such as \"5:00\" or \"1:05:00\"");
            return Self::check_time(parse_clock(text.trim()).ok_or_else(refusal)?, text);
        }
        match humantime::parse_duration(text.trim()) {
            Ok(time) => Self::check_time(time, text),
            Err(error) => Err(format!("{text:?} is not a time such as \"90s\" or \"5m\": {error}")),
        }
    }

    /// `text` is how the time was written.
    pub fn check_time(time: Duration, text: &str) -> Result<Duration, String> {
        match time <= LATEST_EVENT {
            true => Ok(time),
            false => Err(format!("{text:?} is more than 31 days; minutes are written m")),
        }
    }
}

impl Setup {
    /// An error names the key at fault.
    pub fn set_link(
        &mut self,
        rtt: Option<Duration>,
        kbit_per_s: Option<f64>,
    ) -> Result<(), (&'static str, &'static str)> {
        let quality = &mut self.quality;
        quality.round_trip = rtt.unwrap_or(quality.round_trip);
        quality.kbit_per_s = kbit_per_s.unwrap_or(quality.kbit_per_s);
        if quality.round_trip > Duration::from_secs(600) {
            return Err(("rtt", "must be at most 10m"));
        }
        if quality.kbit_per_s >= 0.1 { Ok(()) } else { Err(("kbit-per-s", "must be at least 0.1")) }
    }
}

/// Loads a file that a scenario names. If it is not there, the scenario is at fault.
fn load_named<T>(
    file: &TextFile,
    key: &str,
    path: &Path,
    load: impl FnOnce(&Path) -> Result<T, FileError>,
) -> Result<T, FileError> {
    let path = file.resolve(path);
    load(&path).map_err(|error| if path.is_file() { error } else { file.fault(key, error) })
}
