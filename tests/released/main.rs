//! What version 0.1.0 offered, and every later version must. Add to these tests, and never edit
//! or remove what they hold.
//!
//! `fixtures/` has unchanged copies of that version's samples, except that the log is a link. Its
//! `embed.rs` runs as the test `released-embed`. The tests `a_store_of_format_1_opens_whole` and
//! `a_store_of_version_1_opens_whole` open that version's stores.

#[path = "../common/mod.rs"]
pub mod common;

mod commands;
mod configuration;
mod json;
mod library;

use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Finished, LMC, finish};

fn released(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(name)
}

/// Runs `lmc` in the folder `fixtures`.
fn lmc(arguments: &[&str]) -> Finished {
    finish(Command::new(LMC).args(arguments).current_dir(released("fixtures")))
}

/// The lines of a list, without its comments.
fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}
