//! The manual's links, its index, and its whole reporting configuration.
//! `.ci/run` runs the commands of the README and of the how-to pages.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

fn pages_below(path: PathBuf) -> Vec<PathBuf> {
    if path.is_dir() {
        path.read_dir().unwrap().flat_map(|entry| pages_below(entry.unwrap().path())).collect()
    } else {
        Vec::from_iter(path.extension().is_some_and(|it| it == "md").then_some(path))
    }
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn relative_links(page: &Path) -> Vec<String> {
    let text = prose(page);
    let targets = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    targets.filter(|target| !target.contains("://")).map(String::from).collect()
}

/// The anchors that GitHub and GitLab give to a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.parent().unwrap().join(file) };
    target.exists() && (anchor.is_empty() || anchors(&target).iter().any(|it| it == anchor))
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let roots = ["README.md", "docs", "examples"].map(PathBuf::from);
    let (mut sound, mut broken) = (0, Vec::new());
    for page in roots.into_iter().flat_map(pages_below) {
        for link in relative_links(&page) {
            match resolves(&page, &link) {
                true => sound += 1,
                false => broken.push(format!("{}: {link}", page.display())),
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    assert!(sound > 100, "only {sound} links were found");
    assert!(!resolves(Path::new("README.md"), "docs/README.md#no-such-heading"));
}

#[test]
fn the_index_lists_every_page() {
    let index = Path::new("docs/README.md");
    let listed: Vec<_> = relative_links(index).iter().map(|it| index.with_file_name(it)).collect();
    for page in pages_below("docs".into()) {
        assert!(page == index || listed.contains(&page), "{} is not listed", page.display());
    }
}

#[test]
fn the_whole_reporting_configuration_is_read_strictly_and_has_every_trigger_of_the_manual() {
    // A replay refuses a file with an unknown member.
    let output = Command::new(env!("CARGO_BIN_EXE_lmc"))
        .args(["replay", "config/demo/drive.nmea", "--reporting", "examples/reporting.json"])
        .args(["--drop", "5m..10m", "--json"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    // Five minutes at the 5 s of its off-network criteria.
    assert!(summary["history"].as_u64().unwrap() >= 59, "{summary}");

    let whole: Value = include_str!("../examples/reporting.json").parse().unwrap();
    let page = include_str!("../docs/reference/triggers.md");
    for family in whole["triggeringCriteria"].as_object().unwrap().keys() {
        assert!(page.contains(&format!("`{family}`")), "the manual lacks {family}");
    }
    let sample = page.split("```json\n").nth(1).unwrap().split("```").next().unwrap();
    format!(r#"{{"triggeringCriteria": {sample}}}"#).parse::<mcloc::Fallback>().unwrap();
}
