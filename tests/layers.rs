//! The layers of `src/`, as docs/development/architecture.md describes them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Each may import only those before it.
const LAYERS: [&str; 10] =
    ["model", "support", "input", "agent", "protocol", "daemon", "server", "tools", "cli", "bin"];

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// The Rust files below `path`, without those of tests, which may use any layer.
fn files(path: PathBuf) -> Vec<PathBuf> {
    if path.file_stem().is_some_and(|name| name == "tests") {
        Vec::new()
    } else if path.is_dir() {
        entries(&path).flat_map(files).collect()
    } else {
        Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then_some(path))
    }
}

/// What follows each `crate::` outside comments. For `crate::{..}` that is an empty name.
fn imports(code: &str) -> impl Iterator<Item = &str> {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let paths = lines.flat_map(|line| line.split("crate::").skip(1));
    paths.filter_map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next())
}

#[test]
fn the_top_of_the_source_is_the_layers_and_nothing_else() {
    let expected: BTreeSet<_> = LAYERS.into_iter().chain(["lib.rs"]).map(source).collect();
    assert_eq!(entries(&source("")).collect::<BTreeSet<_>>(), expected);
}

#[test]
fn imports_point_only_to_lower_layers() {
    let mut faults = Vec::new();
    for (height, layer) in LAYERS.into_iter().enumerate() {
        for file in files(source(layer)) {
            let code = fs::read_to_string(&file).unwrap();
            let wrong = imports(&code).filter(|name| !LAYERS[..=height].contains(name));
            faults.extend(wrong.map(|name| format!("{}: crate::{name}", file.display())));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_core_names_no_protocol() {
    for file in files(source("agent")) {
        let code = fs::read_to_string(&file).unwrap().to_lowercase();
        for word in ["http", "gzip", "statuscode", "callback", "24.283"] {
            assert!(!code.contains(word), "{} has {word:?}", file.display());
        }
    }
}

#[test]
fn an_import_is_found_wherever_it_stands() {
    let code = "use crate::cli::A;\n// crate::tools\nf(crate::server::b(), crate::Agent);";
    assert_eq!(Vec::from_iter(imports(code)), ["cli", "server", "Agent"]);
}
