//! What is wrong with a document: errors refuse it whole, and problems are parts that have no effect.

use std::ops::RangeInclusive;

use super::element::{Element, Fault};

const MAX_LINE_CHARS: usize = 200;
const MAX_PROBLEMS: usize = 64;

/// Why a document is refused: one short line of ASCII, fit for a log and a quoted string in SIP.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct XmlError(String);

impl XmlError {
    pub(super) fn new(why: &str) -> Self {
        Self(plain_line(why))
    }
}

pub(super) const UNKNOWN: &str = "the agent does not know it there";

#[derive(Default)]
pub(super) struct Findings {
    error: Option<XmlError>,
    problems: Vec<String>,
    further_problems: usize,
}

impl Findings {
    pub fn problem(&mut self, what: &str, why: &str) {
        let line = plain_line(&format!("{what} is not acted on: {why}"));
        if self.problems.contains(&line) {
            return;
        }
        match self.problems.len() < MAX_PROBLEMS {
            true => self.problems.push(line),
            false => self.further_problems += 1,
        }
    }

    /// Lists an error as a problem too, because a stored configuration is used as far as it can be.
    pub fn note(&mut self, element: &Element, fault: Fault) {
        let (Fault::Invalid(why) | Fault::Unusable(why)) = &fault;
        self.problem(&element.label(), why);
        if matches!(fault, Fault::Invalid(_)) && self.error.is_none() {
            self.error = Some(XmlError::new(why));
        }
    }

    pub fn or_note<T>(&mut self, element: &Element, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.note(element, fault)).ok()
    }

    pub fn unknown(&mut self, parent: &Element, child: &Element) {
        self.problem(&format!("{} in {}", child.label(), parent.label()), UNKNOWN);
    }

    /// Names every child but the first of each of these names. Only corners may be several.
    pub fn expect_only(&mut self, parent: &Element, names: &[&str]) {
        let mut seen = vec![false; names.len()];
        for child in &parent.children {
            match names.iter().position(|name| child.is(name)) {
                None => self.unknown(parent, child),
                Some(index) if seen[index] && !child.is("Corner") => {
                    let what = format!("a second {} in {}", child.label(), parent.label());
                    self.problem(&what, "the first one counts");
                }
                Some(index) => seen[index] = true,
            }
        }
    }

    /// The value of an element that should hold nothing else.
    pub fn number(&mut self, element: &Element, range: RangeInclusive<u32>) -> Result<u32, Fault> {
        self.expect_only(element, &[]);
        element.number(range)
    }

    pub fn check(&self) -> Result<(), XmlError> {
        self.error.clone().map_or(Ok(()), Err)
    }

    pub fn into_problems(mut self) -> Vec<String> {
        if self.further_problems > 0 {
            self.problems.push(format!("{} more elements are not acted on", self.further_problems));
        }
        self.problems
    }
}

/// Makes a line safe for a log and a header, as the line may quote the server's own text.
fn plain_line(text: &str) -> String {
    let plain = |c| match c {
        '"' => '\'',
        ' '..='~' if c != '\\' => c,
        _ => '?',
    };
    text.chars().take(MAX_LINE_CHARS).map(plain).collect()
}
