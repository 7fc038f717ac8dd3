//! Opening a store: its lock, its version and SQLite's settings.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::{Blocks, Catalog, Persisted, Result, Store, StoreError};
use crate::support::lock::LockFile;

/// "mcLC", so that another program's database is not mistaken for a damaged one of ours.
const APPLICATION_ID: i32 = 0x6d63_4c43;
/// The step at index N takes a store from format N to format N + 1.
const MIGRATIONS: [&str; 2] = [
    include_str!("schema.sql"),
    // Format 2 only adds measurement codes, which a reader of format 1 would take for fresh fixes.
    "",
];
/// The check of a larger store would hold up an alert. Its damage is found when its blocks are split.
const CHECKED_AT_START_BYTES: u64 = 1 << 20;
/// SQLite starts the log anew after 1,000 pages.
const LOG_BYTES: u64 = 1100 << 10;
const BLOCK_BYTES: usize = 4096;
/// Only an outside writer can make the agent wait, and an alert waits with it.
const AGENT_BUSY_TIMEOUT: Duration = Duration::from_millis(5);
const READER_BUSY_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Durability {
    Synced,
    /// Synced, and closed to other processes. SQLite then keeps its index of the log in memory. In
    /// a file, the kernel writes that index back after each rare commit.
    SyncedExclusive,
    /// For simulations, where no power fails.
    Unsynced,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Access {
    Write,
    Read,
    /// Without the file through which SQLite's readers and writers share memory.
    ReadAlone,
    /// Likewise.
    WriteAlone,
}

/// The store and its write-ahead log, each with the device and inode that it had when it was opened.
#[derive(Debug, Default)]
pub(super) struct OpenFiles(Vec<(PathBuf, Option<(u64, u64)>)>);

impl OpenFiles {
    fn at(path: &Path) -> Self {
        Self([path.into(), beside(path, "-wal")].map(|path| (path.clone(), inode(&path))).into())
    }
}

fn inode(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

/// Keeps a second agent off the store for as long as it lives.
pub(crate) struct Lock {
    _file: LockFile,
    path: PathBuf,
    inode: Option<(u64, u64)>,
}

impl Lock {
    pub fn take(store: &Path) -> Result<Self> {
        if store.is_dir() {
            return Err(StoreError::Refused("it is a directory".into()));
        }
        if let Some(folder) = store.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        let path = beside(store, ".lock");
        match LockFile::take(&path) {
            Ok(file) => Ok(Self { _file: file, inode: inode(&path), path }),
            Err(TryLockError::WouldBlock) => {
                Err(StoreError::Refused("in use by another agent".into()))
            }
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// A lock whose file was deleted or covered keeps nobody off.
    pub fn is_in_place(&self) -> bool {
        inode(&self.path) == self.inode
    }
}

impl Store {
    /// Opens the store for writing, and creates it if need be. The caller holds its [`Lock`].
    pub fn open(path: &Path, durability: Durability) -> Result<Self> {
        let metadata = create_private(path)?.metadata()?;
        let is_exclusive = durability == Durability::SyncedExclusive;
        let access = if is_exclusive { Access::WriteAlone } else { Access::Write };
        let mut connection = connect(path, access, AGENT_BUSY_TIMEOUT)?;
        let version = version(&connection)?;
        if metadata.permissions().mode() & 0o077 != 0 {
            // Some file systems have no modes, and storing matters more.
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o600));
        }
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        connection.pragma_update(
            None,
            "synchronous",
            if durability == Durability::Unsynced { "OFF" } else { "FULL" },
        )?;
        // Small pages keep a commit of one report within one block of flash.
        connection.execute_batch("PRAGMA page_size = 1024; PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 2097152")?;
        migrate(&mut connection, version)?;
        if version > 0 && metadata.len() <= CHECKED_AT_START_BYTES {
            check(&connection)?;
        }
        Ok(Self { files: OpenFiles::at(path), ..Self::load(connection)? })
    }

    /// Gives the log its full length at once. Until then, each commit that lengthens it also
    /// rewrites the file system's records of it, which costs more flash than the commit itself.
    pub fn reserve_log(path: &Path) -> io::Result<()> {
        let mut log = OpenOptions::new().append(true).open(beside(path, "-wal"))?;
        // SQLite takes zeros for the log's end. Larger writes would make the kernel cache the file
        // in larger pieces, which it marks as changed as a whole.
        for _ in (log.metadata()?.len()..LOG_BYTES).step_by(BLOCK_BYTES) {
            log.write_all(&[0; BLOCK_BYTES])?;
        }
        log.sync_all()
    }

    /// Whether the files that it writes to are still in place. SQLite goes on writing to a
    /// file that was deleted or replaced, and all that is gone once it is closed.
    pub fn is_in_place(&self) -> bool {
        self.files.0.iter().all(|(path, opened)| inode(path) == *opened)
    }

    /// Whether another file has the store's name, and has nothing to do with the store's log: a
    /// disk has been mounted over the folder, or the folder has been swapped.
    pub fn is_covered(&self) -> bool {
        let [(store, _), _] = &self.files.0[..] else { return false };
        store.exists() && self.files.0.iter().all(|(path, opened)| inode(path) != *opened)
    }

    /// Works beside a running agent, and on a disk that cannot be written.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        Self::open_for_reading(path, READER_BUSY_TIMEOUT)
    }

    /// For an agent that cannot write its store just now.
    pub fn open_read_only_at_once(path: &Path) -> Result<Self> {
        Self::open_for_reading(path, AGENT_BUSY_TIMEOUT)
    }

    /// For reading, with as much of the catalog and the state as is sound.
    pub fn open_damaged(path: &Path) -> Result<Option<Self>> {
        let connection = match connect(path, Access::Read, AGENT_BUSY_TIMEOUT) {
            Err(error) if is_locked(&error) => return Err(error),
            Err(_) => return Ok(None),
            Ok(connection) => connection,
        };
        let mut catalog = Catalog::default();
        // Each keeps what it read before an error.
        let results = [catalog.read_streams(&connection), catalog.read_runs(&connection)];
        if let Some(error) = results.into_iter().filter_map(Result::err).find(is_locked) {
            return Err(error);
        }
        let (persisted, blocks) = (Persisted::rescue(&connection), Blocks::of(&catalog));
        Ok(Some(Self { connection, catalog, blocks, persisted, files: OpenFiles::at(path) }))
    }

    fn open_for_reading(path: &Path, busy_timeout: Duration) -> Result<Self> {
        let path = &fs::canonicalize(path)?;
        let open = |name: &Path, access| {
            let connection = connect(name, access, busy_timeout)?;
            match version(&connection)? {
                0 => Err(StoreError::Disk("it is empty".into())),
                _ => Self::load(connection),
            }
        };
        open(path, Access::Read).or_else(|error| match (&error, url::Url::from_file_path(path)) {
            _ if is_locked(&error) => Err(error),
            // SQLite could not make its files beside the store, so nobody is writing to it.
            (StoreError::Disk(_), Ok(url)) => {
                // An immutable store is read without its log, which may hold the latest reports.
                let mode =
                    if beside(path, "-wal").exists() { "vfs=unix-none" } else { "immutable=1" };
                open(Path::new(&format!("{url}?{mode}")), Access::ReadAlone)
            }
            _ => Err(error),
        })
    }

    fn load(connection: Connection) -> Result<Self> {
        let catalog = Catalog::read(&connection)?;
        Ok(Self {
            blocks: Blocks::of(&catalog),
            catalog,
            persisted: Persisted::read(&connection)?,
            files: OpenFiles::default(),
            connection,
        })
    }
}

fn connect(path: &Path, access: Access, busy_timeout: Duration) -> Result<Connection> {
    let flags = match access {
        Access::Write | Access::WriteAlone => OpenFlags::SQLITE_OPEN_READ_WRITE,
        Access::Read => OpenFlags::SQLITE_OPEN_READ_ONLY,
        Access::ReadAlone => OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
    };
    #[cfg_attr(not(test), expect(unused_mut, reason = "tests count its steps"))]
    let mut connection =
        Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // Closing must not write to a file that turns out not to be ours.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // Or SQLite would plan a statement anew for each set of values, and ours have one good plan.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.busy_timeout(busy_timeout)?;
    #[cfg(test)]
    super::work::count_steps_of(&mut connection);
    connection.set_prepared_statement_cache_capacity(24);
    // Lets a file be read whose end is cut off.
    connection.set_db_config(
        DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA,
        flags.contains(OpenFlags::SQLITE_OPEN_READ_ONLY),
    )?;
    if matches!(access, Access::ReadAlone | Access::WriteAlone) {
        connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    }
    connection.execute_batch("PRAGMA cache_size = -256; PRAGMA cell_size_check = ON")?;
    Ok(connection)
}

fn is_locked(error: &StoreError) -> bool {
    matches!(error, StoreError::Disk(cause) if cause == "database is locked")
}

/// The store's format; 0 for an empty file.
fn version(connection: &Connection) -> Result<usize> {
    let number = |sql| connection.query_row(sql, [], |row| row.get::<_, i32>(0));
    let (application, version) = (number("PRAGMA application_id")?, number("PRAGMA user_version")?);
    match usize::try_from(version) {
        Ok(version) if version > MIGRATIONS.len() => Err(StoreError::Refused(format!(
            "written by a newer version of mcloc (format {version}; this one reads up to {})",
            MIGRATIONS.len()
        ))),
        Ok(version @ 1..) if application == APPLICATION_ID => Ok(version),
        _ if number("SELECT count(*) FROM sqlite_schema")? == 0 => Ok(0),
        _ => Err(StoreError::Refused("it is another program's database".into())),
    }
}

fn migrate(connection: &mut Connection, from: usize) -> Result<()> {
    for (version, step) in (1..).zip(MIGRATIONS).skip(from) {
        let transaction = connection.transaction()?;
        transaction.execute_batch(step)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", version)?;
        transaction.commit()?;
    }
    Ok(())
}

fn check(connection: &Connection) -> Result<()> {
    match connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(StoreError::Damaged(verdict.replace('\n', " "))),
    }
}

/// SQLite gives its own files the mode of this one.
fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// A file named after the store, next to it even if the store's path is a link.
pub(super) fn beside(store: &Path, suffix: &str) -> PathBuf {
    let mut name = fs::canonicalize(store).unwrap_or_else(|_| store.into()).into_os_string();
    name.push(suffix);
    name.into()
}
