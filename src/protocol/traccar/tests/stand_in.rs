//! A stand-in for Traccar, for one device: its decoder, its sorting buffer and its alarm handler, as
//! `docs/reference/traccar.md` describes them.

use std::collections::BTreeMap;
use std::time::Duration;

use http::StatusCode;
use url::Url;

use crate::agent::Now;
use crate::model::{Position, Timestamp};
use crate::support::exchange::{self, Response};

pub(crate) const DEVICE_ID: &str = "unit7";
pub(crate) const SORTING: Duration = Duration::from_secs(3);
const OLDEST_NOTIFIED: Duration = Duration::from_secs(15 * 60);

/// One request, as Traccar reads it.
#[derive(Debug, Clone)]
pub(crate) struct Row {
    pub arrived_at: Duration,
    /// When it left the sorting buffer.
    pub filed_at: Duration,
    pub time: Timestamp,
    pub position: Option<Position>,
    pub values: BTreeMap<String, String>,
}

#[derive(Debug, Clone)]
pub(crate) struct Alarm {
    pub row: Row,
    /// Where Traccar shows it.
    pub position: Option<Position>,
    pub notifies: bool,
}

pub(crate) struct StandIn {
    pub device_id: String,
    /// In the order of filing.
    pub track: Vec<Row>,
    /// The time and the place of the latest position.
    pub marker: Option<(Timestamp, Position)>,
    pub is_alarm_on: bool,
    pub alarms: Vec<Alarm>,
    /// Oldest first.
    buffer: Vec<Row>,
}

impl Row {
    pub fn read(now: Now, url: &Url) -> Self {
        let values = BTreeMap::from_iter(url.query_pairs().into_owned());
        let number = |key| values.get(key).map(|it| it.parse::<f64>().unwrap());
        for part in values.get("cell").iter().flat_map(|cell| cell.split(',')) {
            part.parse::<i32>().unwrap();
        }
        let millis = values.get("timestamp").map(|it| it.parse().unwrap());
        Self {
            arrived_at: now.uptime,
            filed_at: now.uptime + SORTING,
            time: millis.map_or(now.system_time, Timestamp::from_millis),
            position: number("lat").zip(number("lon")).and_then(|(a, b)| Position::new(a, b)),
            values,
        }
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    pub fn is_sos(&self) -> bool {
        self.get("alarm") == Some("sos")
    }
}

impl StandIn {
    pub fn new() -> Self {
        Self {
            device_id: DEVICE_ID.into(),
            track: Vec::new(),
            marker: None,
            is_alarm_on: false,
            alarms: Vec::new(),
            buffer: Vec::new(),
        }
    }

    pub fn answer(&mut self, now: Now, url: &Url) -> Response {
        self.advance(now);
        let row = Row::read(now, url);
        if row.get("id") != Some(&self.device_id) {
            return exchange::empty_response(StatusCode::BAD_REQUEST);
        }
        let place = self.buffer.partition_point(|held| held.time <= row.time);
        self.buffer[place..].iter_mut().for_each(|newer| newer.filed_at = row.filed_at);
        self.buffer.insert(place, row);
        exchange::empty_response(StatusCode::OK)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.buffer.first().map(|row| row.filed_at)
    }

    pub fn advance(&mut self, now: Now) {
        let due = self.buffer.partition_point(|row| row.filed_at <= now.uptime);
        for row in Vec::from_iter(self.buffer.drain(..due)) {
            if row.position.is_none() || self.marker.is_none_or(|(time, _)| time <= row.time) {
                self.marker = row.position.map(|it| (row.time, it)).or(self.marker);
                if !std::mem::replace(&mut self.is_alarm_on, row.is_sos()) && row.is_sos() {
                    let notifies = now.system_time.since(row.time) <= OLDEST_NOTIFIED;
                    let position = self.marker.map(|(_, position)| position);
                    self.alarms.push(Alarm { row: row.clone(), position, notifies });
                }
            }
            self.track.push(row);
        }
    }
}
