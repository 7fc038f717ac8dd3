//! The SQLite file. Everything between two commits is one transaction. Its first fault is kept for
//! the commit to report, so that callers need not each handle one.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Each makes its format of the one before.
const FORMATS: [&str; 2] = [include_str!("format-1.sql"), include_str!("format-2.sql")];
const VERSION: i32 = FORMATS.len() as i32;
/// "mLMS", which tells this file from an agent's store.
const APPLICATION_ID: i32 = 0x6d4c_4d53;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error("a damaged row: {0}")]
    Damaged(#[from] serde_json::Error),
    #[error("written by a newer lms (store version {0}; this one reads {VERSION})")]
    Newer(i32),
    #[error("not a store of lms")]
    Foreign,
    #[error("it could not be read back ({0}); restart the server")]
    Closed(String),
}

pub(crate) struct Store {
    pub(super) db: Connection,
    fault: Option<StoreError>,
    closed_by: Option<StoreError>,
}

impl Store {
    pub fn open(path: &Path, durable: bool) -> Result<Self, StoreError> {
        if path != Path::new(":memory:") && !path.exists() {
            // SQLite gives its journals the mode of this file.
            OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        }
        let db = Connection::open(path)?;
        let number = |query| db.query_row(query, [], |row| row.get::<_, i32>(0));
        let is_new = number("SELECT count(*) FROM sqlite_schema")? == 0;
        let version = match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
            _ if is_new => 0,
            (APPLICATION_ID, version @ 1..=VERSION) => version,
            (APPLICATION_ID, version) if version > VERSION => {
                return Err(StoreError::Newer(version));
            }
            _ => return Err(StoreError::Foreign),
        };
        db.execute_batch(if durable {
            // Each device keeps changing the same few pages, and a checkpoint copies each only once.
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768;
             PRAGMA wal_autocheckpoint = 4000"
        } else {
            // For simulations, where no power fails and nobody else reads the store.
            "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA locking_mode = EXCLUSIVE"
        })?;
        if version < VERSION {
            db.execute_batch(&format!(
                "BEGIN; {} PRAGMA application_id = {APPLICATION_ID};
                 PRAGMA user_version = {VERSION}; COMMIT",
                FORMATS[version as usize..].concat()
            ))?;
        }
        db.set_prepared_statement_cache_capacity(32);
        Ok(Self { db, fault: None, closed_by: None })
    }

    /// Keeps all that was done since the last commit, or none of it.
    pub fn commit(&mut self) -> Result<(), StoreError> {
        if !self.db.is_autocommit() {
            self.attempt(|db| Ok(db.prepare_cached("COMMIT")?.execute([])?));
        }
        let Some(fault) = self.fault.take() else { return Ok(()) };
        // SQLite has mostly rolled back by itself, and then this fails.
        let _ = self.db.execute_batch("ROLLBACK");
        Err(fault)
    }

    /// Refuses all further work, once memory and disk may differ.
    pub fn close(&mut self, cause: StoreError) {
        self.closed_by.get_or_insert(cause);
    }

    pub fn documents<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        kind: &str,
    ) -> Result<Vec<(K, V)>, StoreError> {
        let mut query = self.db.prepare_cached("SELECT key, body FROM documents WHERE kind = ?")?;
        let rows = query.query_and_then([kind], |row| {
            let (key, body): (String, String) = row.try_into()?;
            Ok((serde_json::from_str(&key)?, serde_json::from_str(&body)?))
        })?;
        rows.collect()
    }

    /// Without a body, deletes the document.
    pub fn put_document(
        &mut self,
        kind: &str,
        key: &impl Serialize,
        body: Option<&impl Serialize>,
    ) {
        self.attempt(|db| {
            let key = serde_json::to_string(key)?;
            Ok(match body {
                Some(body) => db
                    .prepare_cached(
                        "INSERT INTO documents VALUES (?1, ?2, ?3)
                         ON CONFLICT DO UPDATE SET body = ?3",
                    )?
                    .execute(params![kind, key, serde_json::to_string(body)?])?,
                None => db
                    .prepare_cached("DELETE FROM documents WHERE kind = ? AND key = ?")?
                    .execute(params![kind, key])?,
            })
        });
    }

    /// Runs a step of the transaction. After a fault it gives the default, and the commit fails.
    pub(super) fn attempt<T: Default>(
        &mut self,
        step: impl FnOnce(&Connection) -> Result<T, StoreError>,
    ) -> T {
        if let Some(cause) = &self.closed_by {
            self.fault = Some(StoreError::Closed(cause.to_string()));
        }
        if self.fault.is_some() {
            return T::default();
        }
        let run = || {
            if self.db.is_autocommit() {
                self.db.prepare_cached("BEGIN")?.execute([])?;
            }
            step(&self.db)
        };
        run().unwrap_or_else(|fault| {
            self.fault = Some(fault);
            T::default()
        })
    }
}
