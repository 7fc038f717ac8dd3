//! What each release offered, and every later version must.
//!
//! A release is a folder, named after its commit, that holds what the release added. Never edit or
//! remove what such a folder holds.
//!
//! | In the folder | Is |
//! |---|---|
//! | `library.rs` | public items; needs its `mod` line below |
//! | `commands.txt`, `routes.txt` | commands with their flags, and the routes of `lms` |
//! | `members.txt` | JSON members with their types, CSV columns and metrics |
//! | `every-key/` | `lmc*.toml`, `lms*.toml` and `scenario.toml`, which together have every key |
//! | `fixtures/` | unchanged copies of the new or changed samples, and links to the others |
//!
//! In a `.txt` file, `(a,b)` stands for one line with `a` and one with `b`. The released `embed.rs`
//! runs as the test `released-embed`, and the stores' own tests open the released stores.

macro_rules! fields {
    ($owner:ty { $($field:ident: $type:ty),* $(,)? }) => {
        const _: fn($owner) = |it| { $(let _: $type = it.$field;)* };
    };
}

macro_rules! implements {
    ($($type:ty),+: $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            $(check::<$type>();)+
        };
    };
}

#[path = "../common/mod.rs"]
pub mod common;

mod commands;
mod configuration;
mod json;
mod routes;

#[path = "82a0114/library.rs"]
mod library_82a0114;
#[path = "8f124b8/library.rs"]
mod library_8f124b8;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Finished, LMC, finish};

fn released(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(name)
}

/// The files of all releases whose names start and end like this. There is at least one.
fn files(start: &str, end: &str) -> Vec<PathBuf> {
    fn below(path: PathBuf) -> Vec<PathBuf> {
        match fs::read_dir(&path) {
            Ok(entries) if !path.is_symlink() => {
                entries.flat_map(|entry| below(entry.unwrap().path())).collect()
            }
            _ => vec![path],
        }
    }
    let mut files = below(released(""));
    files.retain(|file| name_of(file).starts_with(start) && name_of(file).ends_with(end));
    assert!(!files.is_empty(), "no release has {start}*{end}");
    files
}

fn name_of(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

/// Runs `lmc` among the samples of the first release.
fn lmc(arguments: &[&str]) -> Finished {
    finish(Command::new(LMC).args(arguments).current_dir(released("82a0114/fixtures")))
}

/// The lines of a list in all releases, without comments.
fn entries(list: &str) -> Vec<String> {
    let texts = files(list, "").into_iter().map(|file| fs::read_to_string(file).unwrap());
    let text = Vec::from_iter(texts).join("\n");
    let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.flat_map(expand).collect()
}

fn expand(line: &str) -> Vec<String> {
    let Some((before, rest)) = line.split_once('(') else { return vec![line.into()] };
    let (choices, after) = rest.split_once(')').unwrap();
    choices.split(',').flat_map(|choice| expand(&format!("{before}{choice}{after}"))).collect()
}
