//! What a scenario expects of the summary, and whether a replay met that.

use std::cmp::Ordering;
use std::fmt;

use super::gaps::Gaps;
use super::summary::Summary;

/// A comparison's sign, and the results that satisfy it. Longer signs come first.
const COMPARISONS: [(&str, &[Ordering]); 6] = [
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    (">", &[Ordering::Greater]),
    ("<", &[Ordering::Less]),
    ("=", &[Ordering::Equal]),
    ("", &[Ordering::Equal]),
];

#[derive(Debug, Clone)]
pub(super) struct Expectation {
    name: &'static str,
    sign: &'static str,
    satisfied_by: &'static [Ordering],
    bound: f64,
}

/// One test case of a replay.
pub(crate) struct Check {
    pub name: String,
    pub is_met: bool,
    /// What was found, as a sentence.
    pub finding: String,
}

impl Expectation {
    /// Takes a number, or text such as `">= 100"`.
    pub fn parse(name: &str, value: &toml::Value) -> Result<Self, String> {
        let summary = Summary::default();
        let row = summary.row(name).ok_or_else(|| {
            let names = summary.rows().map(|row| row.name);
            format!("unknown key; the summary has {}", names.join(", "))
        })?;
        let (read_bound, hint): (fn(&str) -> Option<f64>, _) = match row.is_in_seconds() {
            true => (seconds, r#"must be a number of seconds, or a comparison such as "< 5""#),
            false => (count, r#"must be a count, or a comparison such as ">= 100""#),
        };
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let expectation = COMPARISONS.into_iter().find_map(|(sign, satisfied_by)| {
            let bound = read_bound(text.trim().strip_prefix(sign)?.trim())?;
            let sign = if sign.is_empty() { "=" } else { sign };
            Some(Self { name: row.name, sign, satisfied_by, bound })
        });
        expectation.ok_or(hint.into())
    }

    /// A figure that has no value meets no expectation.
    pub fn check(&self, summary: &Summary, gaps: &Gaps) -> Check {
        let place = gaps.place_of(self.name).map(|place| format!(", {place}")).unwrap_or_default();
        let (is_met, finding) = match summary.row(self.name).expect("the name was checked").value {
            Ok(found) => (
                self.satisfied_by.contains(&found.total_cmp(&self.bound)),
                format!("expected {self}, found {found}{place}"),
            ),
            Err(why) => (false, format!("expected {self}, but {why}")),
        };
        Check { name: self.to_string(), is_met, finding }
    }
}

fn count(text: &str) -> Option<f64> {
    text.parse::<u64>().ok().map(|count| count as f64)
}

/// A number, or a time with its unit.
fn seconds(text: &str) -> Option<f64> {
    let with_unit = || humantime::parse_duration(text).ok().map(|time| time.as_secs_f64());
    let seconds: f64 = text.parse().ok().or_else(with_unit)?;
    (seconds.is_finite() && seconds.is_sign_positive()).then_some(seconds)
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.name, self.sign, self.bound)
    }
}
