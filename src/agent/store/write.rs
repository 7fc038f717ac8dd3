//! The one transaction that changes a store.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, TransactionBehavior};

use super::blocks::RowChange;
use super::catalog::{Catalog, Stream, StreamKey};
use super::row::{Rank, Row};
use super::{Owner, Persisted, Result, Store, StoreError, miscounted};
use crate::model::{Recorded, ReportId};

/// A limit that was lowered is reached over several commits, so that none takes long.
const MAX_EXTRA_DROPS: usize = 1000;

#[derive(Default)]
pub(crate) struct Changes<'a> {
    pub insert: Vec<&'a Recorded>,
    pub remove: &'a [Recorded],
    pub set_aside: &'a [Recorded],
    /// Whether to offer the server again all that was set aside before.
    pub offers_again: bool,
}

impl Store {
    /// Makes all the changes or none. Returns the reports that were dropped to stay within
    /// `max_reports`, which the same transaction counts in the store's copy of `kept`.
    pub fn commit(
        &mut self,
        owner: &Owner,
        changes: &Changes,
        persisted: &Persisted,
        max_reports: u64,
    ) -> Result<Vec<ReportId>> {
        let result = self.try_commit(owner, changes, persisted.clone(), max_reports);
        if let Err(StoreError::Disk(_)) = result {
            // On a full disk, starting the log anew is the only room there is.
            let _ = self.connection.execute_batch("PRAGMA wal_checkpoint(RESTART)");
        }
        result
    }

    fn try_commit(
        &mut self,
        owner: &Owner,
        changes: &Changes,
        mut persisted: Persisted,
        max_reports: u64,
    ) -> Result<Vec<ReportId>> {
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut writer = Writer::new(&transaction, self.catalog.clone());
        for recorded in &changes.insert {
            writer.insert(recorded, StreamKey::of(&recorded.report, owner))?;
        }
        for recorded in changes.remove {
            writer.remove(recorded, owner)?;
        }
        if changes.offers_again {
            writer.offer_again()?;
        }
        for recorded in changes.set_aside {
            writer.remove(recorded, owner)?;
            writer.insert(
                recorded,
                StreamKey { is_set_aside: true, ..StreamKey::of(&recorded.report, owner) },
            )?;
        }
        let excess = writer.catalog.total().saturating_sub(max_reports);
        let most = changes.insert.len() + MAX_EXTRA_DROPS;
        let dropped = writer.drop_least_valuable(most.min(excess.try_into().unwrap_or(most)))?;
        persisted.losses.store_full += dropped.len() as u64;
        persisted.write(&transaction, &self.persisted)?;
        let (catalog, rows) = writer.finish()?;
        transaction.commit()?;
        (self.catalog, self.persisted) = (catalog, persisted);
        rows.into_iter().for_each(|row| self.blocks.apply(row));
        Ok(dropped)
    }
}

/// Changes reports, and a copy of the catalog that replaces the store's once all is on disk.
pub(super) struct Writer<'a> {
    connection: &'a Connection,
    pub catalog: Catalog,
    /// The places in `catalog.streams` whose counts changed.
    touched: BTreeSet<usize>,
    rows: Vec<RowChange>,
}

impl<'a> Writer<'a> {
    pub fn new(connection: &'a Connection, catalog: Catalog) -> Self {
        Self { connection, catalog, touched: BTreeSet::new(), rows: Vec::new() }
    }

    fn insert(&mut self, Recorded { id, report }: &Recorded, traits: StreamKey) -> Result<()> {
        let run = match self.catalog.run_of(id.prefix) {
            Some(run) => run,
            None => self.add_run(
                self.catalog.runs.last_key_value().map_or(1, |(last, _)| last + 1),
                id.prefix,
            )?,
        };
        let rank = Rank { time_ms: report.time.millis(), run, counter: id.counter.cast_signed() };
        let index = self.stream_with(&traits);
        self.insert_row(index, &Row::of(self.catalog.streams[index].id, rank, report))
    }

    pub fn insert_row(&mut self, index: usize, row: &Row) -> Result<()> {
        if row.insert(self.connection)? {
            self.catalog.streams[index].reports += 1;
            self.rows.push(RowChange { stream: row.stream, rank: row.rank, is_insert: true });
        }
        self.touched.insert(index);
        Ok(())
    }

    pub fn add_run(&mut self, run: i64, prefix: u64) -> Result<i64> {
        self.connection.execute("REPLACE INTO runs VALUES (?, ?)", (run, prefix.cast_signed()))?;
        Arc::make_mut(&mut self.catalog.runs).insert(run, prefix);
        Ok(run)
    }

    pub fn stream_with(&mut self, traits: &StreamKey) -> usize {
        let streams = &mut self.catalog.streams;
        streams.iter().position(|stream| *stream.traits == *traits).unwrap_or_else(|| {
            let id = streams.last().map_or(1, |last| last.id + 1);
            streams.push(Stream { id, reports: 0, traits: Arc::new(traits.clone()) });
            streams.len() - 1
        })
    }

    /// Two streams may then have the same key. That does no harm, and the older one drains away.
    fn offer_again(&mut self) -> Result<()> {
        for stream in self.catalog.streams.iter_mut().filter(|stream| stream.traits.is_set_aside) {
            Arc::make_mut(&mut stream.traits).is_set_aside = false;
            let values = (serde_json::to_string(&stream.traits)?, stream.id);
            self.connection.execute("UPDATE streams SET traits = ? WHERE id = ?", values)?;
        }
        Ok(())
    }

    /// A report that is not there was dropped meanwhile, or never stored.
    fn remove(&mut self, Recorded { id, report }: &Recorded, owner: &Owner) -> Result<()> {
        let Some(run) = self.catalog.run_of(id.prefix) else { return Ok(()) };
        let rank = Rank { time_ms: report.time.millis(), run, counter: id.counter.cast_signed() };
        for index in 0..self.catalog.streams.len() {
            let traits = &self.catalog.streams[index].traits;
            if traits.describe(report) && traits.are_offered_to(owner) {
                self.delete(index, rank)?;
            }
        }
        Ok(())
    }

    fn delete(&mut self, index: usize, rank: Rank) -> Result<()> {
        let stream = &mut self.catalog.streams[index];
        let deleted = self
            .connection
            .prepare_cached(
                "DELETE FROM reports WHERE stream = ? AND time_ms = ? AND run = ? AND counter = ?",
            )?
            .execute((stream.id, rank.time_ms, rank.run, rank.counter))?;
        if deleted > 0 {
            stream.reports = stream.reports.checked_sub(1).ok_or_else(miscounted)?;
            self.rows.push(RowChange { stream: stream.id, rank, is_insert: false });
            self.touched.insert(index);
        }
        Ok(())
    }

    fn drop_least_valuable(&mut self, count: usize) -> Result<Vec<ReportId>> {
        let (mut dropped, mut oldest) = (Vec::new(), BinaryHeap::new());
        while dropped.len() < count {
            if oldest.is_empty() {
                let streams = self.catalog.streams.iter().enumerate();
                let filled = streams.filter(|(_, stream)| stream.reports > 0);
                let least_worth = filled.clone().map(|(_, stream)| stream.traits.worth()).min();
                for (index, _) in filled.filter(|(_, it)| Some(it.traits.worth()) == least_worth) {
                    oldest.push(Reverse((self.oldest_of(index)?, index)));
                }
            }
            let Reverse((rank, index)) = oldest.pop().ok_or_else(miscounted)?;
            self.delete(index, rank)?;
            let prefix = self.catalog.prefix_of(rank.run)?;
            dropped.push(ReportId { prefix, counter: rank.counter.cast_unsigned() });
            if dropped.len() < count && self.catalog.streams[index].reports > 0 {
                oldest.push(Reverse((self.oldest_of(index)?, index)));
            }
        }
        Ok(dropped)
    }

    fn oldest_of(&self, index: usize) -> Result<Rank> {
        let sql =
            "SELECT time_ms, run, counter FROM reports WHERE stream = ? ORDER BY 1, 2, 3 LIMIT 1";
        let stream = self.catalog.streams[index].id;
        let rank = self.connection.prepare_cached(sql)?.query_row([stream], Rank::read);
        rank.optional()?.ok_or_else(miscounted)
    }

    /// Writes the counts, and forgets what no report refers to.
    pub fn finish(mut self) -> Result<(Catalog, Vec<RowChange>)> {
        for &index in &self.touched {
            let Stream { id, reports, traits } = &self.catalog.streams[index];
            if *reports == 0 {
                self.connection
                    .prepare_cached("DELETE FROM streams WHERE id = ?")?
                    .execute([id])?;
            } else {
                let values = (id, reports.cast_signed(), serde_json::to_string(traits)?);
                let sql = "INSERT INTO streams VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET reports = ?2";
                self.connection.prepare_cached(sql)?.execute(values)?;
            }
        }
        self.catalog.streams.retain(|stream| stream.reports > 0);
        if self.catalog.streams.is_empty() && self.catalog.runs.len() > 1 {
            self.connection.execute("DELETE FROM runs", [])?;
            self.catalog.runs = Arc::default();
        }
        Ok((self.catalog, self.rows))
    }
}
