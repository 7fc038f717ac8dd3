//! Replaces a damaged or deleted store by a new one with all that can still be read.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::catalog::{Catalog, Stream};
use super::open::{Access, beside, connect};
use super::row::Row;
use super::write::Writer;
use super::{Durability, Persisted, Result, Store};
use crate::model::Timestamp;

/// In one sweep of a stream. Each damaged page takes a few dozen to get around.
const MAX_SCANS: usize = 50_000;
// A scan has no end of its own, as one garbled key would pass for that. It ends at a sound row.
const FORWARDS: &str = "SELECT * FROM reports WHERE (stream, time_ms) >= (?, ?) ORDER BY 1, 2";
const BACKWARDS: &str =
    "SELECT * FROM reports WHERE (stream, time_ms) <= (?, ?) ORDER BY 1 DESC, 2 DESC";
/// The first copies are kept for good, and each later one takes the last place.
const MAX_DAMAGED_COPIES: u32 = 3;
const SQLITE_FILES: [&str; 3] = ["-wal", "-shm", ""];

pub(crate) struct Salvaged {
    /// Where the file is now that had the store's name, if there was one.
    pub moved_to: Option<PathBuf>,
    pub rescued: u64,
    /// As far as the damaged store still knew what it held.
    pub lost: u64,
}

/// The store at `path` must be closed. It stays as it is until the new one is whole.
pub(crate) fn salvage(path: &Path, durability: Durability) -> Result<Salvaged> {
    let (rescued, lost) = write_new(connect(path, Access::Read).ok().as_ref(), path, durability)?;
    Ok(Salvaged { moved_to: put_in_place(path)?, rescued, lost })
}

/// Writes all that `detached` holds to `path`, where its own file no longer is. It is closed only
/// once the copy is whole.
pub(crate) fn rewrite(
    detached: &mut Option<Store>,
    path: &Path,
    durability: Durability,
) -> Result<Salvaged> {
    let old = detached.as_ref().map(|store| &store.connection);
    let (rescued, lost) = write_new(old, path, durability)?;
    if let Some(store) = detached.take() {
        // Otherwise closing it would delete a log of that name, whoever it belongs to.
        store.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    }
    Ok(Salvaged { moved_to: put_in_place(path)?, rescued, lost })
}

/// Returns how many reports were rescued, and how many lost.
fn write_new(old: Option<&Connection>, path: &Path, durability: Durability) -> Result<(u64, u64)> {
    let fresh = beside(path, ".new");
    remove_store(&fresh)?;
    let mut store = Store::open(&fresh, durability)?;
    let counts = old.map_or(Ok((0, 0)), |old| copy(old, &mut store))?;
    // The log is not moved along with the file, so it must be empty.
    store.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    Ok(counts)
}

/// Gives the new store its name. Returns where the file went that had it.
fn put_in_place(path: &Path) -> Result<Option<PathBuf>> {
    let (fresh, real_path) = (beside(path, ".new"), beside(path, ""));
    let copy_name = |number| beside(path, &format!(".damaged-{number}"));
    let moved_to = real_path.exists().then(|| {
        let mut names = (1..MAX_DAMAGED_COPIES).map(copy_name);
        names.find(|name| !name.exists()).unwrap_or_else(|| copy_name(MAX_DAMAGED_COPIES))
    });
    if let Some(moved_to) = &moved_to {
        remove_store(moved_to)?;
        // With a second name first, there is no instant without a store.
        fs::hard_link(&real_path, moved_to)
            .or_else(|_| fs::copy(&real_path, moved_to).map(drop))?;
        for suffix in &SQLITE_FILES[..2] {
            unless_absent(fs::rename(beside(path, suffix), beside(moved_to, suffix)))?;
        }
    } else {
        remove_store(path)?;
    }
    fs::rename(&fresh, &real_path)?;
    if let Some(folder) = fs::canonicalize(&real_path)?.parent() {
        File::open(folder)?.sync_all()?;
    }
    Ok(moved_to)
}

fn remove_store(path: &Path) -> std::io::Result<()> {
    SQLITE_FILES
        .into_iter()
        .try_for_each(|suffix| unless_absent(fs::remove_file(beside(path, suffix))))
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
        let keep = |mut row: Row| {
            if !writer.catalog.runs.contains_key(&row.rank.run) {
                // With its prefix gone the report needs a new id, which its time makes unique.
                writer.add_run(
                    row.rank.run,
                    row.rank.time_ms.cast_unsigned().rotate_left(20) ^ row.rank.run.cast_unsigned(),
                )?;
            }
            row.stream = writer.catalog.streams[index].id;
            writer.insert_row(index, &row)
        };
        let mut rescue = Rescue { damaged, stream, keep };
        rescue.sweep(1).and_then(|()| rescue.sweep(-1))?;
    }
    let rescued = writer.finish()?.total();
    let lost = old.total().saturating_sub(rescued);
    let mut persisted = Persisted::rescue(damaged);
    persisted.losses.store_damaged += lost;
    persisted.write(&transaction, &Persisted::default())?;
    transaction.commit()?;
    Ok((rescued, lost))
}

/// Reads one stream of a damaged store. `keep` may be given a row more than once.
struct Rescue<'a, F> {
    damaged: &'a Connection,
    stream: &'a Stream,
    keep: F,
}

/// How a scan ended.
enum Reach {
    EndOfStream,
    /// With the time of the last sound row before it, if there was one.
    Damage(Option<i64>),
}

impl<F: FnMut(Row) -> Result<()>> Rescue<'_, F> {
    /// A damaged page stops a scan. So this leaps ever further past it until a scan works again,
    /// and reads back from there too. `direction` is 1 or -1. Fails only if `keep` does.
    fn sweep(&mut self, direction: i64) -> Result<()> {
        let times = Timestamp::MIN.millis()..=Timestamp::MAX.millis();
        let (mut origin, mut leap) = (*if direction > 0 { times.start() } else { times.end() }, 0);
        for _ in 0..MAX_SCANS {
            let from = origin + direction * leap;
            let reach = self.scan(from, direction)?;
            if leap > 0 && !matches!(reach, Reach::Damage(None)) {
                self.scan(from, -direction)?;
            }
            (origin, leap) = match reach {
                Reach::Damage(Some(last_sound)) => (last_sound, 1),
                Reach::Damage(None) if times.contains(&from) => (origin, leap + leap / 4 + 1),
                _ => break,
            };
        }
        Ok(())
    }

    fn scan(&mut self, from_ms: i64, direction: i64) -> Result<Reach> {
        let Ok(mut statement) =
            self.damaged.prepare_cached(if direction > 0 { FORWARDS } else { BACKWARDS })
        else {
            return Ok(Reach::EndOfStream);
        };
        let mut rows = statement.query((self.stream.id, from_ms))?;
        let mut last_sound = None;
        // Damaged pointers can form a loop, so a scan may not be much longer than the stream was.
        for _ in 0..2 * self.stream.reports + 1000 {
            match rows.next().map(|columns| columns.map(Row::read)) {
                Ok(Some(Ok(row)))
                    if row.stream == self.stream.id && row.report(&self.stream.traits).is_ok() =>
                {
                    last_sound = Some(row.rank.time_ms)
                        .filter(|time| (time - from_ms) * direction >= 0)
                        .or(last_sound);
                    (self.keep)(row)?;
                }
                Ok(Some(Ok(row))) if row.stream != self.stream.id => return Ok(Reach::EndOfStream),
                Ok(None) => return Ok(Reach::EndOfStream),
                Ok(Some(_)) => {}
                Err(_) => break,
            }
        }
        Ok(Reach::Damage(last_sound))
    }
}
