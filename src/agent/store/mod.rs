//! The agent's reports and state in SQLite.
//!
//! Reports that share an owner, triggers and flags form a *stream*, and lie side by side in time
//! order. The few streams are kept in memory with their counts, so the status, a filtered page and
//! the oldest report to drop each cost a seek per stream, and no second index is needed.

mod catalog;
mod open;
mod persisted;
mod row;
mod salvage;
mod select;
mod write;

use std::io;

use catalog::Catalog;
pub(crate) use catalog::{Counts, Owner};
use open::OpenFiles;
pub(crate) use open::{Durability, Lock};
pub use persisted::Losses;
pub(crate) use persisted::{AreaSides, Persisted, Session};
use rusqlite::{Connection, ErrorCode};
pub(crate) use salvage::{Salvaged, rewrite, salvage};
pub(crate) use select::{Exported, Mark, Selection};
pub(crate) use write::Changes;

pub(crate) struct Store {
    connection: Connection,
    catalog: Catalog,
    /// As it is on disk.
    persisted: Persisted,
    files: OpenFiles,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    /// The file is not ours to touch.
    #[error("{0}")]
    Refused(String),
    #[error("damaged: {0}")]
    Damaged(String),
    /// The disk is full, read-only or failing, and may get better.
    #[error("{0}")]
    Disk(String),
}

type Result<T> = std::result::Result<T, StoreError>;

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            // Our statements are fixed, so a plain SQL error means that the schema is not ours any more.
            None
            | Some(
                ErrorCode::DatabaseCorrupt
                | ErrorCode::NotADatabase
                | ErrorCode::ConstraintViolation
                | ErrorCode::Unknown,
            ) => Self::Damaged(error.to_string()),
            Some(_) => Self::Disk(error.to_string()),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::Disk(error.to_string())
    }
}

impl From<serde_json::Error> for StoreError {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl Store {
    pub fn persisted(&self) -> &Persisted {
        &self.persisted
    }

    pub fn total(&self) -> u64 {
        self.catalog.total()
    }

    pub fn counts(&self, owner: &Owner) -> Counts {
        self.catalog.counts(owner)
    }

    /// Lets a test make the real SQLite fail, as with `query_only` or `max_page_count`.
    #[cfg(test)]
    pub fn set_pragma(&self, name: &str, value: i64) {
        self.connection.pragma_update(None, name, value).unwrap();
    }
}

#[cfg(test)]
mod tests;
