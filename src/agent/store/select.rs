//! Reading history in order, by merging the streams that a filter picks.

use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::ops::ControlFlow;

use rusqlite::{CachedStatement, named_params};

use super::blocks::Block;
use super::catalog::Stream;
use super::row::{Rank, Row};
use super::{Owner, Result, Store};
use crate::model::{Backlog, Fired, HistoryFilter, Recorded, ReportId, Timestamp};

/// Rows that a merge may hold in memory, over all its streams.
const MERGE_ROWS: usize = 1024;

/// The rows of one stream strictly between two ranks, but for those that a selection leaves out.
macro_rules! selected {
    ($columns:literal, $tail:literal) => {
        concat!(
            "SELECT ", $columns, " FROM reports WHERE stream = :stream",
            " AND (time_ms, run, counter) > (:low_time, :low_run, :low_counter)",
            " AND (time_ms, run, counter) < (:high_time, :high_run, :high_counter)",
            " AND NOT (run = :run AND (counter >= :next OR counter IN (SELECT value FROM json_each(:live))))",
            $tail
        )
    };
}
pub(super) const NEWEST_FIRST: &str =
    selected!("*", " ORDER BY time_ms DESC, run DESC, counter DESC");
pub(super) const OLDEST_FIRST: &str = selected!("*", " ORDER BY time_ms, run, counter");
const COUNT: &str = selected!("count(*)", "");

/// A report's place in the order of history.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Mark {
    time: Timestamp,
    id: ReportId,
}

impl From<&Recorded> for Mark {
    fn from(recorded: &Recorded) -> Self {
        Self { time: recorded.report.time, id: recorded.id }
    }
}

/// Some of the reports that were history at one moment.
#[derive(Debug, Clone)]
pub(crate) struct Selection {
    pub owner: Owner,
    /// The store does not apply its `newest`, which is how many reports are left to take. Where
    /// `oldest` can stand for that, it is `None`.
    pub filter: HistoryFilter,
    /// The id that the next report would have got at that moment.
    pub next: ReportId,
    /// The counters of the reports that were live at that moment.
    pub live: BTreeSet<u64>,
    pub oldest: Option<Mark>,
    pub is_oldest_first: bool,
    /// This report and all that come before it are done with.
    pub done: Option<Mark>,
}

impl Selection {
    /// Notes that this many reports have been taken, or set aside.
    pub fn count_off(&mut self, reports: usize) {
        self.filter.newest = self.filter.newest.map(|left| left.saturating_sub(reports as u64));
    }

    /// Whether a report of this run that is not on disk belongs. `store` orders the runs.
    pub fn contains(&self, recorded: &Recorded, store: Option<&Store>) -> bool {
        let (low, high) = self.bounds(store);
        let rank = rank(store, recorded.into());
        let counter = recorded.id.counter;
        low < rank
            && rank < high
            && counter < self.next.counter
            && !self.live.contains(&counter)
            && self.filter.triggers.matches(&recorded.report.triggers)
    }

    /// Both exclusive.
    fn bounds(&self, store: Option<&Store>) -> (Rank, Rank) {
        let start = self.filter.start.unwrap_or(Timestamp::MIN).millis();
        let end = self.filter.end.unwrap_or(Timestamp::MAX).millis();
        let (low, high) = (
            Rank { time_ms: start, run: 0, counter: 0 },
            Rank { time_ms: end + 1, run: 0, counter: 0 },
        );
        let low = self.oldest.map_or(low, |mark| rank(store, mark).just_before().max(low));
        match self.done.map(|mark| rank(store, mark)) {
            Some(done) if self.is_oldest_first => (done.max(low), high),
            Some(done) => (low, done.min(high)),
            None => (low, high),
        }
    }

    /// The report that comes first is the lesser. Without a store, all reports are of one run.
    pub fn order(&self, store: Option<&Store>, a: &Recorded, b: &Recorded) -> Ordering {
        let by_age = rank(store, a.into()).cmp(&rank(store, b.into()));
        if self.is_oldest_first { by_age } else { by_age.reverse() }
    }
}

/// A run that has stored nothing yet is the present one, and so the latest.
fn rank(store: Option<&Store>, Mark { time, id }: Mark) -> Rank {
    let run = store.and_then(|store| store.catalog.run_of(id.prefix)).unwrap_or(i64::MAX);
    Rank { time_ms: time.millis(), run, counter: id.counter.cast_signed() }
}

/// A selection as SQL's parameters.
struct Query {
    run: i64,
    next: i64,
    live: String,
}

/// One stream's part in a merge.
struct Cursor<'a> {
    stream: &'a Stream,
    /// What is still to be read.
    bounds: (Rank, Rank),
    rows: VecDeque<Row>,
    rows_per_read: usize,
}

/// A stored report, and why it is not offered to the server if it is not.
pub(crate) struct Exported {
    pub recorded: Recorded,
    pub owner: Owner,
    pub is_set_aside: bool,
}

impl Store {
    /// Shows `visit` the selected reports, in their order, until it has had enough.
    pub fn scan(
        &self,
        selection: &Selection,
        mut visit: impl FnMut(Recorded) -> ControlFlow<()>,
    ) -> Result<()> {
        let (streams, bounds) = (self.streams(selection), selection.bounds(Some(self)));
        let order = if selection.is_oldest_first { OLDEST_FIRST } else { NEWEST_FIRST };
        self.merge(&streams, &self.query(selection), bounds, order, |recorded, _| visit(recorded))
    }

    /// Every report of every owner, oldest first, as of one moment.
    pub fn export(&mut self, mut visit: impl FnMut(Exported) -> ControlFlow<()>) -> Result<()> {
        let snapshot = self.connection.unchecked_transaction()?;
        self.catalog = super::Catalog::read(&snapshot)?;
        let streams: Vec<_> = self.catalog.streams.iter().collect();
        let everything = Query { run: 0, next: 0, live: "[]".into() };
        let bounds =
            [i64::MIN, i64::MAX].map(|time_ms| Rank { time_ms, run: 0, counter: 0 }).into();
        self.merge(&streams, &everything, bounds, OLDEST_FIRST, |recorded, stream| {
            let owner = stream.traits.owner.clone();
            visit(Exported { recorded, owner, is_set_aside: stream.traits.is_set_aside })
        })
    }

    /// The selection's span and trigger ids. Its count is left at zero: see [`Store::counts`].
    pub fn outline(&self, selection: &Selection) -> Result<Backlog> {
        let (query, bounds) = (self.query(selection), selection.bounds(Some(self)));
        let mut backlog = Backlog::default();
        for stream in self.streams(selection) {
            for order in [OLDEST_FIRST, NEWEST_FIRST] {
                for row in self.rows(order, &query, stream, bounds, 1)? {
                    backlog
                        .cover(Timestamp::from_millis(row.rank.time_ms), &stream.traits.triggers);
                }
            }
        }
        Ok(backlog)
    }

    /// Reads only the blocks that the selection has a part of.
    pub fn count(&self, selection: &Selection) -> Result<u64> {
        let (query, (low, high)) = (self.query(selection), selection.bounds(Some(self)));
        let first_left_out = selection.live.first().map_or(query.next, |it| it.cast_signed());
        let mut count = 0;
        for (stream, block) in self.blocks_in(selection) {
            let whole = (block.start.just_before(), block.end);
            let part = (whole.0.max(low), whole.1.min(high));
            if part == whole && !(query.run > 0 && block.may_have_from(query.run, first_left_out)) {
                count += block.rows;
            } else if let Some(row) = self.bound(COUNT, &query, stream, part)?.raw_query().next()? {
                count += u64::from(row.get::<_, u32>(0)?);
            }
        }
        Ok(count)
    }

    /// A place far back in the selection, such that at most `most` stored reports lie from there
    /// on. `None` if the blocks know of none.
    pub fn place_within_newest(&self, selection: &Selection, most: u64) -> Option<Mark> {
        if self.has_large_blocks() {
            return None;
        }
        let mut blocks = Vec::from_iter(self.blocks_in(selection).map(|(_, block)| block));
        blocks.sort_by_key(|block| Reverse(block.end));
        let mut rows = 0;
        let first_too_many = blocks.into_iter().find(|block| {
            rows += block.rows;
            rows > most
        })?;
        let Rank { time_ms, run, counter } = first_too_many.end;
        let prefix = self.catalog.prefix_of(run).ok()?;
        let id = ReportId { prefix, counter: counter.cast_unsigned() };
        Some(Mark { time: Timestamp::from_millis(time_ms), id })
    }

    fn blocks_in(&self, selection: &Selection) -> impl Iterator<Item = (&Stream, &Block)> {
        let (low, high) = selection.bounds(Some(self));
        let blocks = self.streams(selection).into_iter().flat_map(|stream| {
            self.blocks.of_stream(stream.id).iter().map(move |block| (stream, block))
        });
        blocks.filter(move |(_, block)| low < block.end && block.start < high)
    }

    fn streams(&self, selection: &Selection) -> Vec<&Stream> {
        let matches = |triggers: &[Fired]| selection.filter.triggers.matches(triggers);
        let streams = self.catalog.streams.iter();
        streams
            .filter(|s| s.traits.are_offered_to(&selection.owner) && matches(&s.traits.triggers))
            .collect()
    }

    fn query(&self, selection: &Selection) -> Query {
        Query {
            run: self.catalog.run_of(selection.next.prefix).unwrap_or(0),
            next: selection.next.counter.cast_signed(),
            live: serde_json::Value::from_iter(selection.live.iter().copied()).to_string(),
        }
    }

    fn merge(
        &self,
        streams: &[&Stream],
        query: &Query,
        bounds: (Rank, Rank),
        order: &str,
        mut visit: impl FnMut(Recorded, &Stream) -> ControlFlow<()>,
    ) -> Result<()> {
        let is_newest_first = order == NEWEST_FIRST;
        let most_per_read = (MERGE_ROWS / streams.len().max(1)).max(1);
        // Returns the key of the cursor's next row, such that the greatest is the next of all.
        let advance = |cursor: &mut Cursor| -> Result<Option<[i64; 3]>> {
            if cursor.rows.is_empty() {
                cursor.rows = self
                    .rows(order, query, cursor.stream, cursor.bounds, cursor.rows_per_read)?
                    .into();
                cursor.rows_per_read = (cursor.rows_per_read * 4).min(most_per_read);
                let read_from =
                    if is_newest_first { &mut cursor.bounds.1 } else { &mut cursor.bounds.0 };
                *read_from = cursor.rows.back().map_or(*read_from, |row| row.rank);
            }
            let key =
                cursor.rows.front().map(|row| [row.rank.time_ms, row.rank.run, row.rank.counter]);
            Ok(key.map(|key| if is_newest_first { key } else { key.map(|part| !part) }))
        };
        let mut cursors: Vec<_> = streams
            .iter()
            .map(|stream| Cursor { stream, bounds, rows: VecDeque::new(), rows_per_read: 1 })
            .collect();
        let mut heads = BinaryHeap::new();
        for (index, cursor) in cursors.iter_mut().enumerate() {
            heads.extend(advance(cursor)?.map(|key| (key, index)));
        }
        while let Some((_, index)) = heads.pop() {
            let cursor = &mut cursors[index];
            let row = cursor.rows.pop_front().expect("a cursor with a key has a row");
            let id = ReportId {
                prefix: self.catalog.prefix_of(row.rank.run)?,
                counter: row.rank.counter.cast_unsigned(),
            };
            if visit(Recorded { id, report: row.report(&cursor.stream.traits)? }, cursor.stream)
                .is_break()
            {
                break;
            }
            heads.extend(advance(cursor)?.map(|key| (key, index)));
        }
        Ok(())
    }

    fn rows(
        &self,
        order: &str,
        query: &Query,
        stream: &Stream,
        bounds: (Rank, Rank),
        most: usize,
    ) -> Result<Vec<Row>> {
        self.bound(order, query, stream, bounds)?
            .raw_query()
            .and_then(Row::read)
            .take(most)
            .collect()
    }

    fn bound(
        &self,
        sql: &str,
        query: &Query,
        stream: &Stream,
        (low, high): (Rank, Rank),
    ) -> Result<CachedStatement<'_>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let parameters = named_params! {
            ":stream": stream.id,
            ":low_time": low.time_ms, ":low_run": low.run, ":low_counter": low.counter,
            ":high_time": high.time_ms, ":high_run": high.run, ":high_counter": high.counter,
            ":run": query.run, ":next": query.next, ":live": query.live,
        };
        for (name, value) in parameters {
            statement.raw_bind_parameter(*name, value)?;
        }
        Ok(statement)
    }
}
