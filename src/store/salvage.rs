//! Replaces a damaged store by a new one with all that can still be read.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};

use super::catalog::{Catalog, Stream};
use super::open::{beside, connect};
use super::row::Row;
use super::write::Writer;
use super::{Durability, Kept, Result, Store};
use crate::model::Timestamp;

/// Spans of time to try in one stream. Each damaged page takes a few dozen to get around.
const MAX_SPANS: usize = 4096;
const SQLITE_FILES: [&str; 3] = ["-wal", "-shm", ""];

pub(crate) struct Salvaged {
    pub moved_to: PathBuf,
    pub rescued: u64,
    /// As far as the damaged store still knew what it held.
    pub lost: u64,
}

/// The store at `path` must be closed. It stays as it is until the new one is whole.
pub(crate) fn salvage(path: &Path, durability: Durability) -> Result<Salvaged> {
    let fresh = beside(path, ".new");
    for suffix in SQLITE_FILES {
        unless_absent(fs::remove_file(beside(&fresh, suffix)))?;
    }
    let mut store = Store::open(&fresh, durability)?;
    let (rescued, lost) = match connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY) {
        Ok(damaged) => copy(&damaged, &mut store)?,
        Err(_) => (0, 0),
    };
    // The log is not moved along with the file, so it must be empty.
    store.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    drop(store);

    let real_path = beside(path, "");
    let names = (1..).map(|number| beside(path, &format!(".damaged-{number}")));
    let moved_to = names.into_iter().find(|name| !name.exists()).expect("the names never end");
    // With a second name first, there is no instant without a store.
    fs::hard_link(&real_path, &moved_to).or_else(|_| fs::copy(&real_path, &moved_to).map(drop))?;
    for suffix in &SQLITE_FILES[..2] {
        unless_absent(fs::rename(beside(path, suffix), beside(&moved_to, suffix)))?;
    }
    fs::rename(&fresh, &real_path)?;
    if let Some(folder) = real_path.parent() {
        File::open(folder)?.sync_all()?;
    }
    Ok(Salvaged { moved_to, rescued, lost })
}

fn unless_absent(result: std::io::Result<()>) -> std::io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Returns how many reports were rescued, and how many lost.
fn copy(damaged: &Connection, store: &mut Store) -> Result<(u64, u64)> {
    let mut old = Catalog::default();
    // Each keeps what it read before an error.
    let _ = (old.read_streams(damaged), old.read_runs(damaged));
    let transaction = store.connection.transaction()?;
    let mut writer = Writer::new(&transaction, Catalog::default());
    for (&run, &prefix) in old.runs.iter() {
        writer.add_run(run, prefix)?;
    }
    for stream in &old.streams {
        let index = writer.stream_with(&stream.traits);
        rescue(damaged, stream, |mut row| {
            if !writer.catalog.runs.contains_key(&row.rank.run) {
                // With its prefix gone the report needs a new id, which its time makes unique.
                writer.add_run(
                    row.rank.run,
                    row.rank.time_ms.cast_unsigned().rotate_left(20) ^ row.rank.run.cast_unsigned(),
                )?;
            }
            row.stream = writer.catalog.streams[index].id;
            writer.insert_row(index, &row)
        })?;
    }
    let rescued = writer.finish()?.total();
    let lost = old.total().saturating_sub(rescued);
    let mut kept = Kept::rescue(damaged);
    kept.losses.store_damaged += lost;
    kept.write(&transaction, &Kept::default())?;
    transaction.commit()?;
    Ok((rescued, lost))
}

/// A damaged page stops a scan. So each span is read from both ends, and what lies between the two
/// stops is halved and tried again. A row may be given more than once.
fn rescue(
    damaged: &Connection,
    stream: &Stream,
    mut keep: impl FnMut(Row) -> Result<()>,
) -> Result<()> {
    let mut spans = VecDeque::from([(Timestamp::MIN.millis(), Timestamp::MAX.millis())]);
    for _ in 0..MAX_SPANS {
        let Some(span) = spans.pop_front() else { break };
        let mut read = |direction| read_span(damaged, stream, span, direction, &mut keep);
        // A garbled key can end a scan early without an error, so both ends are always tried.
        let (first, last) = match (read("ASC")?, read("DESC")?) {
            (Reach::StoppedAfter(first), Reach::StoppedAfter(last)) => {
                (first.unwrap_or(span.0), last.unwrap_or(span.1))
            }
            _ => continue,
        };
        if first < last {
            let middle = first + (last - first) / 2;
            spans.extend([(first, middle), (middle + 1, last)]);
        }
    }
    Ok(())
}

enum Reach {
    Whole,
    /// The time of the last sound row, if there was one.
    StoppedAfter(Option<i64>),
}

/// Fails only if `keep` does.
fn read_span(
    damaged: &Connection,
    stream: &Stream,
    (from_ms, to_ms): (i64, i64),
    direction: &str,
    keep: &mut impl FnMut(Row) -> Result<()>,
) -> Result<Reach> {
    let sql = format!(
        "SELECT * FROM reports WHERE stream = ? AND time_ms BETWEEN ? AND ? ORDER BY time_ms {direction}"
    );
    let mut reached = None;
    let Ok(mut statement) = damaged.prepare_cached(&sql) else { return Ok(Reach::Whole) };
    let Ok(mut rows) = statement.query((stream.id, from_ms, to_ms)) else {
        return Ok(Reach::Whole);
    };
    // Damaged pointers can form a loop, so a scan may not be much longer than the stream was.
    for _ in 0..2 * stream.reports + 1000 {
        match rows.next().map(|columns| columns.map(Row::read)) {
            Ok(Some(Ok(row))) if row.stream == stream.id && row.report(&stream.traits).is_ok() => {
                reached = Some(row.rank.time_ms);
                keep(row)?;
            }
            Ok(Some(_)) => {}
            Ok(None) => return Ok(Reach::Whole),
            Err(_) => break,
        }
    }
    Ok(Reach::StoppedAfter(reached))
}
