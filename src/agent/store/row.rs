//! One report as a row of integers.

use rusqlite::Connection;
use rusqlite::types::ToSql;
use serde::{Deserialize, Serialize};

use super::catalog::StreamKey;
use super::{Result, StoreError};
use crate::model::{
    Cell, Coverage, Location, Measurement, Plmn, Position, RatChange, Report, Technology,
    Timestamp, Velocity,
};

const MEASUREMENTS: [Measurement; 5] = [
    Measurement::DeadReckoning,
    Measurement::LastKnown,
    Measurement::NoPosition,
    Measurement::Simulated,
    Measurement::Manual,
];
const RAT_CHANGES: [RatChange; 4] = [
    RatChange::MbsToLteMbms,
    RatChange::MbsToLteUnicast,
    RatChange::MbmsToNrMbs,
    RatChange::MbmsToNrUnicast,
];

/// The order of history: by time of measurement, and of equals by when they were stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub time_ms: i64,
    pub run: i64,
    pub counter: i64,
}

impl Rank {
    /// No report comes before this one. Runs and counters begin at 1.
    pub const FIRST: Self = Self { time_ms: Timestamp::MIN.millis(), run: 0, counter: 1 };
    /// Every report comes before this one.
    pub const END: Self = Self { time_ms: Timestamp::MAX.millis() + 1, run: 0, counter: 0 };

    /// Reads a row of `SELECT time_ms, run, counter`.
    pub fn read(columns: &rusqlite::Row) -> rusqlite::Result<Self> {
        Ok(Self { time_ms: columns.get(0)?, run: columns.get(1)?, counter: columns.get(2)? })
    }

    /// The exclusive lower bound that lets this rank in.
    pub fn just_before(self) -> Self {
        Self { counter: self.counter.saturating_sub(1), ..self }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Row {
    pub stream: i64,
    pub rank: Rank,
    /// The columns from `measurement` to `climb_hm_h`.
    values: [Option<i64>; 10],
    radio: Option<Vec<u8>>,
}

impl Row {
    pub fn of(stream: i64, rank: Rank, report: &Report) -> Self {
        let location = &report.location;
        let e7 = |degrees: f64| (degrees * 1e7).round() as i64;
        let tenths = |value: f64| (value * 10.0).round() as i64;
        let values = [
            MEASUREMENTS
                .iter()
                .position(|m| Some(*m) == report.measurement)
                .map(|index| index as i64 + 1),
            Some(report.triggered_at.millis() - report.time.millis()),
            location.position.map(|position| e7(position.lat())),
            location.position.map(|position| e7(position.lon())),
            location.altitude_m.map(tenths),
            location.accuracy_m.map(tenths),
            location.vertical_accuracy_m.map(tenths),
            location.velocity.map(|velocity| tenths(velocity.speed_kmh)),
            location.velocity.map(|velocity| velocity.bearing_deg.into()),
            location.velocity.map(|velocity| tenths(velocity.climb_kmh)),
        ];
        let radio = (location.coverage != Coverage::default()).then(|| {
            postcard::to_stdvec(&StoredRadio::from(&location.coverage)).expect("plain numbers")
        });
        Self { stream, rank, values, radio }
    }

    pub fn report(&self, traits: &StreamKey) -> Result<Report> {
        let [
            measurement,
            triggered_after_ms,
            lat,
            lon,
            altitude,
            accuracy,
            vertical_accuracy,
            speed,
            bearing,
            climb,
        ] = self.values;
        let from_tenths = |value: i64| value as f64 / 10.0;
        let radio = self.radio.as_deref().map(postcard::from_bytes::<StoredRadio>).transpose();
        let radio =
            radio.map_err(|error| StoreError::Damaged(format!("a report's radio: {error}")))?;
        Ok(Report {
            time: Timestamp::from_millis(self.rank.time_ms),
            triggered_at: Timestamp::from_millis(
                self.rank.time_ms.saturating_add(triggered_after_ms.unwrap_or(0)),
            ),
            measurement: (1..)
                .zip(MEASUREMENTS)
                .find(|(code, _)| Some(*code) == measurement)
                .map(|(_, m)| m),
            triggers: traits.triggers.clone(),
            is_emergency: traits.is_emergency,
            by_on_network_criteria: traits.by_on_network_criteria,
            location: Location {
                position: lat
                    .zip(lon)
                    .and_then(|(lat, lon)| Position::new(lat as f64 / 1e7, lon as f64 / 1e7)),
                altitude_m: altitude.map(from_tenths),
                accuracy_m: accuracy.map(from_tenths),
                vertical_accuracy_m: vertical_accuracy.map(from_tenths),
                velocity: speed.zip(bearing).zip(climb).map(|((speed, bearing), climb)| Velocity {
                    speed_kmh: from_tenths(speed),
                    bearing_deg: bearing as u16,
                    climb_kmh: from_tenths(climb),
                }),
                coverage: radio.map(Coverage::from).unwrap_or_default(),
            },
        })
    }

    /// Reads a row of `SELECT * FROM reports`.
    pub fn read(columns: &rusqlite::Row) -> Result<Self> {
        let rank =
            Rank { time_ms: columns.get(1)?, run: columns.get(2)?, counter: columns.get(3)? };
        let mut values = [None; 10];
        for (column, value) in (4..).zip(&mut values) {
            *value = columns.get(column)?;
        }
        let row = Self { stream: columns.get(0)?, rank, values, radio: columns.get(14)? };
        if row.checksum() != columns.get::<_, i16>(15)? {
            return Err(StoreError::Damaged("a report fails its checksum".into()));
        }
        Ok(row)
    }

    /// Says whether the row is new. A commit that failed late may have been written after all.
    pub fn insert(&self, connection: &Connection) -> Result<bool> {
        let (Rank { time_ms, run, counter }, checksum) = (&self.rank, self.checksum());
        let key: [&dyn ToSql; 4] = [&self.stream, time_ms, run, counter];
        let values = self.values.iter().map(|value| value as &dyn ToSql);
        let columns = key.into_iter().chain(values).chain([&self.radio as &dyn ToSql, &checksum]);
        let sql =
            "INSERT OR IGNORE INTO reports VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        Ok(connection.prepare_cached(sql)?.execute(rusqlite::params_from_iter(columns))? == 1)
    }

    /// SQLite checks a page's structure but not its values, and a flipped bit must not become a position.
    fn checksum(&self) -> i16 {
        let key = [self.stream, self.rank.time_ms, self.rank.run, self.rank.counter];
        let mut numbers = [[0; 8]; 14];
        let values = self.values.map(|value| value.unwrap_or(i64::MIN));
        for (bytes, number) in numbers.iter_mut().zip(key.into_iter().chain(values)) {
            *bytes = number.to_le_bytes();
        }
        let mut crc = flate2::Crc::new();
        crc.update(numbers.as_flattened());
        crc.update(self.radio.as_deref().unwrap_or_default());
        crc.sum() as i16
    }
}

/// The `radio` column. Postcard writes no names, so the order and types here are the format.
#[derive(Serialize, Deserialize)]
struct StoredRadio {
    serving: Vec<StoredCell>,
    neighbours: Vec<StoredCell>,
    mbms_sai: Option<u16>,
    mbsfn_area: Option<u8>,
    mbs_fsa: Option<u32>,
    rat_change: Option<usize>,
}

#[derive(Serialize, Deserialize)]
struct StoredCell {
    mcc: u16,
    mnc: u16,
    mnc_digits: u8,
    is_nr: bool,
    id: u64,
}

impl From<&Coverage> for StoredRadio {
    fn from(coverage: &Coverage) -> Self {
        let cell = |&Cell { plmn: Plmn { mcc, mnc, mnc_digits }, technology, id }| StoredCell {
            mcc,
            mnc,
            mnc_digits,
            is_nr: technology == Technology::Nr,
            id,
        };
        Self {
            serving: coverage.serving.iter().map(cell).collect(),
            neighbours: coverage.neighbours.iter().map(cell).collect(),
            mbms_sai: coverage.mbms_sai,
            mbsfn_area: coverage.mbsfn_area,
            mbs_fsa: coverage.mbs_fsa,
            rat_change: RAT_CHANGES.iter().position(|change| Some(*change) == coverage.rat_change),
        }
    }
}

impl From<StoredRadio> for Coverage {
    fn from(radio: StoredRadio) -> Self {
        let cell = |StoredCell { mcc, mnc, mnc_digits, is_nr, id }| Cell {
            plmn: Plmn { mcc, mnc, mnc_digits },
            technology: if is_nr { Technology::Nr } else { Technology::Lte },
            id,
        };
        Self {
            serving: radio.serving.into_iter().map(cell).collect(),
            neighbours: radio.neighbours.into_iter().map(cell).collect(),
            mbms_sai: radio.mbms_sai,
            mbsfn_area: radio.mbsfn_area,
            mbs_fsa: radio.mbs_fsa,
            rat_change: radio.rat_change.and_then(|index| RAT_CHANGES.get(index).copied()),
        }
    }
}
