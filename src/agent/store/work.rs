//! Lets tests count SQLite's own steps, which unlike time are the same on every machine.

use std::cell::Cell;

use rusqlite::Connection;

const GRAIN: u16 = 100;

thread_local! {
    static STEPS: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn count_steps_of(connection: &mut Connection) {
    let count = || {
        STEPS.set(STEPS.get() + u64::from(GRAIN));
        false
    };
    connection.progress_handler(GRAIN.into(), Some(count)).unwrap();
}

/// The steps that all stores have taken on this thread since the last call.
pub(crate) fn take_steps() -> u64 {
    STEPS.take()
}
