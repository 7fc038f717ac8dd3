//! How many rows lie in each stretch of a stream, so that counting a million reads only a few
//! thousand. The blocks are in memory only. A stream begins as one block, and is split in steps
//! after the store is opened. A count is exact at any time, and quick once the blocks are small.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rusqlite::{Connection, OptionalExtension};

use super::catalog::Catalog;
use super::row::Rank;
use super::{Result, miscounted};

/// A block with more than twice as many rows is split.
pub(super) const BLOCK_ROWS: u64 = 512;
const SPLITS_PER_STEP: usize = 16;
const NTH_BELOW: &str = "SELECT time_ms, run, counter FROM reports \
    WHERE stream = ? AND (time_ms, run, counter) < (?, ?, ?) \
    ORDER BY 1 DESC, 2 DESC, 3 DESC LIMIT 1 OFFSET ?";

/// By stream, in order.
#[derive(Debug, Default)]
pub(crate) struct Blocks {
    streams: BTreeMap<i64, Vec<Block>>,
    needs_splitting: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Block {
    /// The block has the rows from `start` up to, but without, `end`.
    pub start: Rank,
    pub end: Rank,
    pub rows: u64,
    written: Option<Written>,
}

/// What has been inserted since the store was opened.
#[derive(Debug, Clone, Copy)]
struct Written {
    lowest: Rank,
    highest: Rank,
    /// The greatest run and counter.
    latest: (i64, i64),
}

/// A row that a commit has inserted or deleted.
pub(super) struct RowChange {
    pub stream: i64,
    pub rank: Rank,
    pub is_insert: bool,
}

impl Block {
    fn whole(rows: u64) -> Self {
        Self { start: Rank::FIRST, end: Rank::END, rows, written: None }
    }

    /// Whether the block may have a report of the present run with this counter, or a later one.
    pub fn may_have_from(&self, run: i64, counter: i64) -> bool {
        self.written.is_some_and(|written| written.latest >= (run, counter))
    }

    fn part(&self, start: Rank, end: Rank, rows: u64) -> Self {
        let written = self.written.filter(|it| it.lowest < end && start <= it.highest);
        Self { start, end, rows, written }
    }

    fn is_too_large(&self) -> bool {
        self.rows > 2 * BLOCK_ROWS
    }
}

impl Blocks {
    pub(super) fn of(catalog: &Catalog) -> Self {
        let streams = catalog.streams.iter().map(|it| (it.id, vec![Block::whole(it.reports)]));
        Self { streams: streams.collect(), needs_splitting: catalog.total() > 2 * BLOCK_ROWS }
    }

    /// Whether the blocks have as many rows in each stream as the catalog has.
    pub(super) fn fit(&self, catalog: &Catalog) -> bool {
        let rows = |stream| self.of_stream(stream).iter().map(|block| block.rows).sum::<u64>();
        self.streams.len() == catalog.streams.len()
            && catalog.streams.iter().all(|stream| rows(stream.id) == stream.reports)
    }

    pub(super) fn of_stream(&self, stream: i64) -> &[Block] {
        self.streams.get(&stream).map_or(&[], Vec::as_slice)
    }

    pub(super) fn needs_splitting(&self) -> bool {
        self.needs_splitting
    }

    pub(super) fn apply(&mut self, RowChange { stream, rank, is_insert }: RowChange) {
        let blocks = self.streams.entry(stream).or_insert_with(|| vec![Block::whole(0)]);
        let index = blocks.partition_point(|block| block.end <= rank).min(blocks.len() - 1);
        let block = &mut blocks[index];
        if is_insert {
            let latest = (rank.run, rank.counter);
            let before = block.written.unwrap_or(Written { lowest: rank, highest: rank, latest });
            block.written = Some(Written {
                lowest: before.lowest.min(rank),
                highest: before.highest.max(rank),
                latest: before.latest.max(latest),
            });
            block.rows += 1;
            self.needs_splitting |= block.is_too_large();
        } else if block.rows > 1 {
            block.rows -= 1;
        } else {
            let Block { start, end, .. } = blocks.remove(index);
            match (index.checked_sub(1), blocks.first_mut()) {
                (Some(before), _) => blocks[before].end = end,
                (None, Some(next)) => next.start = start,
                (None, None) => drop(self.streams.remove(&stream)),
            }
        }
    }

    /// One step. The newest rows are split off first, since a transfer begins with those.
    pub(super) fn split(&mut self, connection: &Connection) -> Result<()> {
        // A store that fails is not read again and again.
        self.needs_splitting = false;
        for _ in 0..SPLITS_PER_STEP {
            let blocks = self.streams.iter().flat_map(|(stream, blocks)| {
                blocks.iter().enumerate().map(|(index, block)| (*stream, index, block))
            });
            let too_large = blocks.filter(|(.., block)| block.is_too_large());
            let Some((stream, index, &block)) = too_large.min_by_key(|(.., it)| Reverse(it.rows))
            else {
                return Ok(());
            };
            let Rank { time_ms, run, counter } = block.end;
            let values = (stream, time_ms, run, counter, BLOCK_ROWS.cast_signed() - 1);
            let border = connection.prepare_cached(NTH_BELOW)?.query_row(values, Rank::read);
            let border = border.optional()?.filter(|it| block.start < *it && *it < block.end);
            let border = border.ok_or_else(miscounted)?;
            let parts = [
                block.part(block.start, border, block.rows - BLOCK_ROWS),
                block.part(border, block.end, BLOCK_ROWS),
            ];
            self.streams.entry(stream).or_default().splice(index..=index, parts);
        }
        self.needs_splitting = true;
        Ok(())
    }
}
