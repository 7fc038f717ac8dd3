//! JSON decoding whose errors name the member at fault.

use std::fmt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use super::wrong_value::{Syntax, reword};
use crate::support::limits::{MAX_DEPTH, MAX_ID_BYTES};

/// Reasons quote the peer's values, which may be of any length.
const MAX_REASON_CHARS: usize = 240;

/// A message that cannot be used.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) struct Invalid {
    /// The keys and indexes that lead to the member; empty for the whole message.
    pub member: Vec<String>,
    pub reason: String,
    /// Where the parser stopped, if it did.
    pub(super) line: Option<usize>,
}

impl Invalid {
    /// `member` is dotted, as in `ext.triggerIds`.
    pub fn new(member: &str, reason: impl fmt::Display) -> Self {
        let member = member.split('.').filter(|step| !step.is_empty()).map(str::to_owned).collect();
        Self::at(member, reason)
    }

    pub fn at(member: Vec<String>, reason: impl fmt::Display) -> Self {
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let tidy = |text: &str| text.chars().take(MAX_REASON_CHARS).map(printable).collect();
        let member = member.iter().map(|step| tidy(step)).collect();
        Self { member, reason: tidy(&reason.to_string()), line: None }
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.member.is_empty() {
            write!(f, "{}: ", self.member.join("."))?;
        }
        f.write_str(&self.reason)
    }
}

/// The keys and indexes that lead to a value that did not deserialise.
pub(super) fn segments(path: &serde_path_to_error::Path) -> Vec<String> {
    use serde_path_to_error::Segment;
    let name = |segment: &Segment| match segment {
        Segment::Seq { index } => Some(index.to_string()),
        Segment::Map { key } => Some(key.clone()),
        Segment::Enum { .. } | Segment::Unknown => None,
    };
    path.iter().filter_map(name).collect()
}

impl From<serde_path_to_error::Error<serde_json::Error>> for Invalid {
    fn from(error: serde_path_to_error::Error<serde_json::Error>) -> Self {
        let mut member = segments(error.path());
        let error = error.into_inner();
        let text = error.to_string();
        let reason = match text.rsplit_once(" at line ") {
            Some((reason, _)) if error.is_data() && error.line() > 0 => reason,
            _ => &text,
        };
        // Serde blames the object for a member that it lacks.
        let missing =
            reason.strip_prefix("missing field `").and_then(|name| name.strip_suffix('`'));
        member.extend(missing.map(str::to_owned));
        let reason =
            if missing.is_some() { "is missing".into() } else { reword(reason, Syntax::Json) };
        Self { line: (error.line() > 0).then_some(error.line()), ..Self::at(member, reason) }
    }
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    parse(bytes).map_err(|invalid| comment_behind(&invalid, bytes).unwrap_or(invalid))
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    // Serde would fill a struct from an array too.
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(Invalid::new("", "not a JSON object, which starts with {"));
    }
    if is_too_deep(bytes) {
        return Err(Invalid::new("", format!("nested deeper than {MAX_DEPTH} levels")));
    }
    // Tracking the path costs time, so only a message that has failed is read that way.
    serde_json::from_slice(bytes).map_err(|error| {
        let tracked =
            serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(bytes));
        tracked.map_or_else(Invalid::from, |_: T| Invalid {
            line: Some(error.line()),
            ..Invalid::new("", error)
        })
    })
}

pub(crate) fn encode(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).expect("messages have only strings for keys")
}

/// The first comment, if that is what the parser stopped at.
fn comment_behind(invalid: &Invalid, json: &[u8]) -> Option<Invalid> {
    let (at, mark) = outside_strings(json).find_map(|(at, _)| {
        let starts = |mark: &&str| json[at..].starts_with(mark.as_bytes());
        Some((at, ["//", "/*", "#"].into_iter().find(starts)?))
    })?;
    let line = 1 + json[..at].iter().filter(|byte| **byte == b'\n').count();
    let is_first = json[..at].trim_ascii().is_empty();
    (is_first || invalid.line == Some(line)).then(|| {
        let reason =
            format!("not a JSON object: JSON has no comments, so remove the {mark} comment");
        Invalid { line: Some(line), ..Invalid::new("", reason) }
    })
}

fn is_too_deep(json: &[u8]) -> bool {
    let mut depth = 0_usize;
    outside_strings(json).any(|(_, byte)| {
        match byte {
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

/// The bytes that are part of no string, with their offsets.
fn outside_strings(json: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let (mut in_string, mut escaped) = (false, false);
    json.iter().copied().enumerate().filter(move |(_, byte)| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            _ => return !in_string,
        }
        false
    })
}

/// Refuses an id that is past the limit.
pub(crate) fn check_id(member: &str, id: &str) -> Result<(), Invalid> {
    if id.len() > MAX_ID_BYTES {
        return Err(Invalid::new(member, format!("longer than {MAX_ID_BYTES} bytes")));
    }
    Ok(())
}

/// With `#[serde(default)]`, reads a member that counts by its presence, whatever its value.
pub(crate) fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    serde::de::IgnoredAny::deserialize(deserializer).map(|_| true)
}

/// For `skip_serializing_if`.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(text: &str) -> Invalid {
        decode::<serde_json::Value>(text.as_bytes()).unwrap_err()
    }

    #[test]
    fn a_comment_is_named_with_its_line_wherever_it_stands() {
        for (text, line, mark) in [
            ("\n// ours\n{}", 2, "//"),
            ("# ours\n{}", 1, "#"),
            ("{\"a\": \"sip://\\\"#\",\n \"b\": 1 // ours\n}", 2, "//"),
            ("{\n\"a\": [1,\n/* 2, */ 3]}", 3, "/*"),
            ("{}\n\n// ours", 3, "//"),
        ] {
            let invalid = refusal(text);
            assert!(invalid.reason.ends_with(&format!("remove the {mark} comment")), "{invalid}");
            assert_eq!(invalid.line, Some(line), "{text}");
        }
    }

    #[test]
    fn no_comment_is_blamed_for_an_earlier_fault_or_found_in_a_string() {
        for text in ["{\"a\" 1,\n// ours\n}", "{\"a\": \"http://b\",}", "<a href=//b>"] {
            assert!(!refusal(text).reason.contains("comment"), "{text}");
        }
    }
}
