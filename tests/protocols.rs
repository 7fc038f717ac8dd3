//! A protocol is one folder in `protocol`, one in `daemon`, and a line in `daemon/protocols.rs`.

use std::fs;
use std::path::{Path, PathBuf};

/// The code that serves every protocol.
const GENERAL: [&str; 3] = ["daemon", "cli", "tools/fleet"];
const LIST: &str = "daemon/protocols.rs";
/// These two commands speak TS 24.283 to a server, whatever a device is configured for.
const HTTP_TOOLS: [&str; 2] = ["cli/lmc/tools/ask.rs", "cli/lmc/tools/replay.rs"];

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// The Rust files below `path`, without those of tests.
fn files(path: PathBuf) -> Vec<PathBuf> {
    match (path.ends_with("tests") || path.ends_with("tests.rs"), path.is_dir()) {
        (true, _) => Vec::new(),
        (_, true) => entries(&path).flat_map(files).collect(),
        _ => Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then_some(path)),
    }
}

/// The names that have a folder in both `protocol` and `daemon`.
fn protocols() -> Vec<String> {
    let names = entries(&source("protocol")).map(|it| it.file_name().unwrap().to_owned());
    let names = names.map(|name| name.into_string().unwrap());
    names.filter(|name| source("daemon").join(name).is_dir()).collect()
}

/// The statements that name the protocol, apart from its `mod` line.
fn leaks(code: &str, protocol: &str) -> Vec<String> {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = Vec::from_iter(lines).join("\n");
    let type_prefix = protocol[..1].to_uppercase() + &protocol[1..];
    let is_leak = |statement: &&str| {
        // An MC service ID is a URI such as sip:unit7, over any protocol.
        let without_uri = |text: String, first| text.replace(&format!("sip:{first}"), "");
        let statement = ('a'..='z').fold(statement.to_string(), without_uri);
        // The key allow-plain-http is about a URL's scheme.
        let statement = statement.replace("plain_http", "");
        let words = Vec::from_iter(statement.split(|c: char| !c.is_alphanumeric()));
        // `http` is also a crate, and the scheme of the metrics, so only our own paths count.
        let is_ours = protocol != "http"
            || ["crate::", "super::", "protocol::", "feature"]
                .iter()
                .any(|it| statement.contains(it));
        (is_ours && words.contains(&protocol))
            || words.iter().any(|it| it.starts_with(&type_prefix))
    };
    let statements = code.split(';').filter(|it| !it.ends_with(&format!("mod {protocol}")));
    statements.filter(is_leak).map(|statement| statement.trim().to_owned()).collect()
}

#[test]
fn no_protocol_is_named_outside_its_folders_and_the_list() {
    let (protocols, mut faults) = (protocols(), Vec::new());
    assert!(["http", "sip"].iter().all(|it| protocols.contains(&it.to_string())), "{protocols:?}");
    for protocol in &protocols {
        let is_allowed = |file: &PathBuf| {
            file.starts_with(source("daemon").join(protocol))
                || file.ends_with(LIST)
                || (protocol == "http" && HTTP_TOOLS.iter().any(|tool| file.ends_with(tool)))
        };
        for file in GENERAL.map(source).into_iter().flat_map(files).filter(|it| !is_allowed(it)) {
            let leaks = leaks(&fs::read_to_string(&file).unwrap(), protocol);
            faults.extend(leaks.iter().map(|leak| format!("{}: {leak}", file.display())));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn a_leak_is_found_in_any_form() {
    for (protocol, code) in [
        ("sip", "#[cfg(feature = \"sip\")]\nfn f() {}"),
        ("sip", "struct Snapshot { details: SipDetails }"),
        ("sip", "struct Tables { sip: Option<Keys> }"),
        ("sip", "if table == \"sip\" {}"),
        ("http", "use crate::protocol::{\n    Fallback,\n    http::Settings,\n};"),
        ("http", "let found = super::http::probe();"),
        ("http", "match peer { Peer::Http(_) => {} }"),
    ] {
        assert_eq!(leaks(code, protocol).len(), 1, "{code}");
    }
    let sound = "use http::Method;\n// SipEndpoint\nmod http;\n#[cfg(feature = \"sip\")]\nmod sip;";
    assert!(leaks(sound, "http").is_empty() && leaks(sound, "sip").is_empty());
}
