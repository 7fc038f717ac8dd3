//! The streams and runs, mirrored in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::{Result, StoreError};
use crate::model::{Fired, Report};

/// The MC service IDs under which a report was recorded.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner(pub BTreeSet<String>);

impl Owner {
    pub fn of(mc_service_ids: &[String]) -> Self {
        Self(mc_service_ids.iter().cloned().collect())
    }

    /// A user who gains an ID is still the same user.
    pub fn includes(&self, recorded_as: &Self) -> bool {
        recorded_as.0.is_subset(&self.0)
    }
}

/// What the reports of one stream have in common.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct StreamKey {
    pub owner: Owner,
    pub triggers: Vec<Fired>,
    pub is_emergency: bool,
    pub by_on_network_criteria: bool,
    /// Refused by the server, and no longer offered to it.
    pub is_set_aside: bool,
}

impl StreamKey {
    pub fn of(report: &Report, owner: &Owner) -> Self {
        Self {
            owner: owner.clone(),
            triggers: report.triggers.clone(),
            is_emergency: report.is_emergency,
            by_on_network_criteria: report.by_on_network_criteria,
            is_set_aside: false,
        }
    }

    pub fn describe(&self, report: &Report) -> bool {
        self.triggers == report.triggers
            && self.is_emergency == report.is_emergency
            && self.by_on_network_criteria == report.by_on_network_criteria
    }

    pub fn are_offered_to(&self, owner: &Owner) -> bool {
        !self.is_set_aside && owner.includes(&self.owner)
    }

    /// A full store drops the lowest first.
    pub fn worth(&self) -> u8 {
        u8::from(self.is_emergency) + u8::from(self.triggers.iter().any(Fired::is_alert))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Stream {
    pub id: i64,
    pub reports: u64,
    pub traits: Arc<StreamKey>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Catalog {
    pub streams: Vec<Stream>,
    /// Each run's prefix. Shared, as every commit copies the catalog and few add a run.
    pub runs: Arc<BTreeMap<i64, u64>>,
}

/// All the reports in a store, as one user sees them.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Counts {
    pub offered: u64,
    pub set_aside: u64,
    pub of_others: u64,
}

impl Catalog {
    pub fn read(connection: &Connection) -> Result<Self> {
        let mut catalog = Self::default();
        catalog.read_streams(connection)?;
        catalog.read_runs(connection)?;
        Ok(catalog)
    }

    /// Keeps what it has read if it fails part of the way.
    pub fn read_streams(&mut self, connection: &Connection) -> Result<()> {
        let mut statement =
            connection.prepare("SELECT id, reports, traits FROM streams ORDER BY id")?;
        let mut rows = statement.query([])?;
        let mut result = Ok(());
        while let Some(row) = rows.next()? {
            let reports = row.get::<_, u32>(1)?.into();
            match serde_json::from_str(&row.get::<_, String>(2)?) {
                Ok(traits) => self.streams.push(Stream { id: row.get(0)?, reports, traits }),
                Err(error) => result = Err(error.into()),
            }
        }
        result
    }

    pub fn read_runs(&mut self, connection: &Connection) -> Result<()> {
        let mut statement = connection.prepare("SELECT id, prefix FROM runs")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            Arc::make_mut(&mut self.runs)
                .insert(row.get(0)?, row.get::<_, i64>(1)?.cast_unsigned());
        }
        Ok(())
    }

    pub fn total(&self) -> u64 {
        self.streams.iter().map(|stream| stream.reports).sum()
    }

    pub fn counts(&self, owner: &Owner) -> Counts {
        let mut counts = Counts::default();
        for Stream { reports, traits, .. } in &self.streams {
            *match (owner.includes(&traits.owner), traits.is_set_aside) {
                (false, _) => &mut counts.of_others,
                (true, true) => &mut counts.set_aside,
                (true, false) => &mut counts.offered,
            } += reports;
        }
        counts
    }

    pub fn run_of(&self, prefix: u64) -> Option<i64> {
        self.runs.iter().rev().find(|(_, known)| **known == prefix).map(|(run, _)| *run)
    }

    pub fn prefix_of(&self, run: i64) -> Result<u64> {
        self.runs
            .get(&run)
            .copied()
            .ok_or_else(|| StoreError::Damaged(format!("run {run} is missing")))
    }
}
