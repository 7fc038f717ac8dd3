//! Where a replay's reports ended, and whether that is what was expected.

use std::cmp::Ordering;
use std::fmt;

use serde::Serialize;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct Summary {
    pub fixes: u64,
    /// The sum of the next five.
    pub reports: u64,
    pub live: u64,
    pub history: u64,
    pub stored: u64,
    pub discarded: u64,
    pub lost: u64,
    /// Reports that were published again after they had arrived.
    pub duplicates: u64,
}

impl Summary {
    /// Each count with its name, and what it means.
    pub fn rows(&self) -> [(&'static str, u64, &'static str); 8] {
        [
            ("fixes", self.fixes, "read from the log"),
            ("reports", self.reports, "triggered"),
            ("live", self.live, "reached the server as they were made"),
            ("history", self.history, "were stored, and reached it later"),
            ("stored", self.stored, "are still on the device"),
            ("discarded", self.discarded, "were dropped, and counted"),
            ("lost", self.lost, "are nowhere to be found"),
            ("duplicates", self.duplicates, "arrived again, and were kept once"),
        ]
    }

    fn get(&self, name: &str) -> Option<u64> {
        self.rows().iter().find(|(known, ..)| *known == name).map(|(_, count, _)| *count)
    }
}

/// A comparison's sign, and the results that satisfy it. Longer signs come first.
const COMPARISONS: [(&str, &[Ordering]); 5] = [
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    (">", &[Ordering::Greater]),
    ("<", &[Ordering::Less]),
    ("=", &[Ordering::Equal]),
];

#[derive(Debug, Clone)]
pub(crate) struct Expectation {
    name: String,
    comparison: (&'static str, &'static [Ordering]),
    count: u64,
}

/// An expectation, with the count that the replay gave.
pub(crate) struct Check {
    pub expectation: Expectation,
    found: u64,
}

impl Expectation {
    /// Takes a number, or text such as `">= 100"`.
    pub(super) fn parse(name: &str, value: &toml::Value) -> Result<Self, String> {
        if Summary::default().get(name).is_none() {
            return Err(format!(
                "unknown key; the summary has {}",
                Summary::default().rows().map(|row| row.0).join(", ")
            ));
        }
        let text =
            value.as_str().map_or_else(|| format!("={value}"), |text| text.trim().to_owned());
        let expectation = COMPARISONS.into_iter().find_map(|comparison| {
            let count = text.strip_prefix(comparison.0)?.trim().parse().ok()?;
            Some(Self { name: name.into(), comparison, count })
        });
        expectation.ok_or("must be a count, or a comparison such as \">= 100\"".into())
    }

    pub(super) fn check(self, summary: &Summary) -> Check {
        Check { found: summary.get(&self.name).expect("the name was checked"), expectation: self }
    }
}

impl Check {
    pub fn is_met(&self) -> bool {
        self.expectation.comparison.1.contains(&self.found.cmp(&self.expectation.count))
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.name, self.comparison.0, self.count)
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "expected {}, found {}", self.expectation, self.found)
    }
}
