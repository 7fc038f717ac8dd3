//! The server's SQLite store: reports, alarms, unsent notifications, and the tables that it keeps
//! in memory.

mod alarms;
mod copies;
mod database;
mod outbox;
mod reports;
mod selection;
mod table;

pub(crate) use copies::Added;
pub(crate) use database::{Store, StoreError};
pub(crate) use reports::Cursor;
pub(crate) use selection::{Selection, Span};
pub(crate) use table::Table;
