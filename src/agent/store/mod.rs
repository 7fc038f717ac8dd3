//! The agent's reports and state in SQLite.
//!
//! Reports that share an owner, triggers and flags form a *stream*, and lie side by side in time
//! order. The few streams are kept in memory with their counts, so the status, a filtered page and
//! the oldest report to drop each cost a seek per stream, and no second index is needed.

mod blocks;
mod catalog;
mod open;
mod persisted;
mod position;
mod row;
mod salvage;
mod select;
mod sweep;
#[cfg(test)]
pub(crate) mod work;
mod write;

use std::io;

pub(crate) use blocks::Blocks;
use catalog::Catalog;
pub(crate) use catalog::{Counts, Owner};
use open::OpenFiles;
pub(crate) use open::{Durability, Lock};
pub use persisted::Losses;
pub(crate) use persisted::{AreaSides, Persisted, Session};
pub(crate) use position::SavedPosition;
use rusqlite::{Connection, ErrorCode};
pub(crate) use salvage::{Rescue, Salvaged};
pub(crate) use select::{Exported, Mark, Selection};
pub(crate) use write::Changes;

pub(crate) struct Store {
    connection: Connection,
    catalog: Catalog,
    blocks: Blocks,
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

fn miscounted() -> StoreError {
    StoreError::Damaged("a stream's count is wrong".into())
}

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

    /// Whether [`split_blocks`](Self::split_blocks) has work to do.
    pub fn has_large_blocks(&self) -> bool {
        self.blocks.needs_splitting()
    }

    /// One short step towards quick counts.
    pub fn split_blocks(&mut self) -> Result<()> {
        self.blocks.split(&self.connection)
    }

    /// Closes the store, and gives what [`reuse_blocks`](Self::reuse_blocks) takes.
    pub fn into_blocks(self) -> Blocks {
        self.blocks
    }

    /// Saves reading a store again that was closed a moment ago.
    pub fn reuse_blocks(&mut self, blocks: Blocks) {
        if blocks.fit(&self.catalog) {
            self.blocks = blocks;
        }
    }

    /// Lets a test make the real SQLite fail, as with `query_only` or `max_page_count`.
    #[cfg(test)]
    pub fn set_pragma(&self, name: &str, value: i64) {
        self.connection.pragma_update(None, name, value).unwrap();
    }
}

#[cfg(test)]
mod tests;
