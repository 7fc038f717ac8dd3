//! Copies all that can still be read of a damaged, deleted or covered store into another, in steps
//! that are short enough for an alert to wait for.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;

use super::open::beside;
use super::sweep::{ROWS_PER_READ, Sweep};
use super::write::Writer;
use super::{Blocks, Durability, Persisted, Result, Store, StoreError};

const ROWS_PER_STEP: usize = 4 * ROWS_PER_READ;
/// What a read costs that finds nothing, in rows.
const SEEK_ROWS: usize = 8;
/// The first copies are kept for good, and each later one takes the last place.
const MAX_DAMAGED_COPIES: u32 = 3;
const SQLITE_FILES: [&str; 3] = ["-wal", "-shm", ""];

/// A copy that is under way. The old store stays as it is until the copy is whole.
pub(crate) struct Rescue {
    target: Store,
    /// Whether the target has the store's name already, and its own state.
    is_merge: bool,
    /// Added to the old store's runs, so that they follow the target's.
    run_offset: i64,
    /// The place in the old catalog of the stream that is being read.
    stream: usize,
    sweep: Sweep,
    rescued_before_stream: u64,
    rescued: u64,
}

pub(crate) struct Salvaged {
    /// Where the file is now that had the store's name, if there was one.
    pub moved_to: Option<PathBuf>,
    pub rescued: u64,
    /// As far as the damaged store still knew what it held.
    pub lost: u64,
    /// Of the store that now has the name.
    pub blocks: Blocks,
}

impl Rescue {
    /// Into a new store, which takes the name `path` at the end.
    pub fn into_new(path: &Path, durability: Durability) -> Result<Self> {
        let fresh = beside(path, ".new");
        remove_store(&fresh)?;
        Self::new(Store::open(&fresh, durability)?, durability, false)
    }

    /// Into the store that has come to cover the old one.
    pub fn into_existing(store: Store, durability: Durability) -> Result<Self> {
        Self::new(store, durability, true)
    }

    fn new(target: Store, durability: Durability, is_merge: bool) -> Result<Self> {
        if durability != Durability::Unsynced {
            // The old store has every row until the end, so a step needs no sync of its own.
            target.connection.pragma_update(None, "synchronous", "NORMAL")?;
        }
        Ok(Self {
            run_offset: target.catalog.runs.last_key_value().map_or(0, |(last, _)| *last),
            target,
            is_merge,
            stream: 0,
            sweep: Sweep::forwards(),
            rescued_before_stream: 0,
            rescued: 0,
        })
    }

    pub fn rescued(&self) -> u64 {
        self.rescued
    }

    /// Copies a few hundred rows, and says whether those were the last.
    pub fn step(&mut self, old: &Store) -> Result<bool> {
        let Store { connection, catalog, blocks, .. } = &mut self.target;
        let transaction = connection.transaction()?;
        let mut writer = Writer::new(&transaction, catalog.clone());
        let (mut work, mut rows) = (0, Vec::new());
        while let Some(stream) = old.catalog.streams.get(self.stream)
            && work < ROWS_PER_STEP
        {
            let is_over = self.sweep.read(&old.connection, stream, &mut rows)?;
            work += SEEK_ROWS + rows.len();
            let index = writer.stream_with(&stream.traits);
            let before = writer.catalog.streams[index].reports;
            for mut row in rows.drain(..) {
                let (run, prefix) = (row.rank.run, old.catalog.prefix_of(row.rank.run).ok());
                // With its prefix gone the report needs a new id, which its time makes unique.
                let made_up =
                    row.rank.time_ms.cast_unsigned().rotate_left(20) ^ run.cast_unsigned();
                row.rank.run = run + self.run_offset;
                if !writer.catalog.runs.contains_key(&row.rank.run) {
                    row.rank.run = match prefix.and_then(|it| writer.catalog.run_of(it)) {
                        Some(known) => known,
                        None => writer.add_run(row.rank.run, prefix.unwrap_or(made_up))?,
                    };
                }
                row.stream = writer.catalog.streams[index].id;
                writer.insert_row(index, &row)?;
            }
            self.rescued += writer.catalog.streams[index].reports - before;
            if is_over {
                let is_whole = self.rescued - self.rescued_before_stream == stream.reports;
                self.sweep = self.sweep.reverse().filter(|_| !is_whole).unwrap_or_else(|| {
                    (self.stream, self.rescued_before_stream) = (self.stream + 1, self.rescued);
                    Sweep::forwards()
                });
            }
        }
        let (written, changes) = writer.finish()?;
        transaction.commit()?;
        *catalog = written;
        changes.into_iter().for_each(|change| blocks.apply(change));
        blocks.split(connection)?;
        Ok(self.stream == old.catalog.streams.len())
    }

    /// Closes both stores, and leaves the copy at `path`. `old` stays open if the copy is not whole.
    pub fn finish(self, old: &mut Option<Store>, path: &Path) -> Result<Salvaged> {
        let Self { target, is_merge, rescued, .. } = self;
        if !target.is_in_place() {
            return Err(StoreError::Disk("its copy was deleted before it was whole".into()));
        }
        let mut lost = 0;
        if let Some(old) = old.as_ref().filter(|_| !is_merge) {
            lost = old.total().saturating_sub(rescued);
            let mut persisted = old.persisted.clone();
            persisted.losses.store_damaged += lost;
            persisted.write(&target.connection, &Persisted::default())?;
        }
        // This syncs the copy. And the log is not moved along with the file, so it must be empty.
        target.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        let blocks = target.into_blocks();
        old.take().map_or(Ok(()), if is_merge { Store::abandon } else { Store::close_detached })?;
        let moved_to = if is_merge { None } else { put_in_place(path)? };
        Ok(Salvaged { moved_to, rescued, lost, blocks })
    }
}

impl Store {
    /// Empties and closes a store that another has covered. The next start may open this one
    /// again, and must not repeat its alerts.
    pub fn abandon(self) -> Result<()> {
        let _ = self.connection.execute_batch(
            "BEGIN; DELETE FROM reports; DELETE FROM streams; DELETE FROM runs; \
             DELETE FROM state; COMMIT",
        );
        self.close_detached()
    }

    /// A plain close would delete a log of the same name, whoever it belongs to.
    fn close_detached(self) -> Result<()> {
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        Ok(())
    }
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
        // With a second name first, there is no instant without a store. Where the file system has
        // no links, that instant is the lesser evil: a copy would hold up alerts for seconds.
        fs::hard_link(&real_path, moved_to).or_else(|_| fs::rename(&real_path, moved_to))?;
        for suffix in &SQLITE_FILES[..2] {
            unless_absent(fs::rename(beside(&real_path, suffix), beside(moved_to, suffix)))?;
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
