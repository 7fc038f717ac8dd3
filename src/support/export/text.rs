//! Spells values, so that numbers stay numbers and users' text stays text.

use std::fmt::Write;

use super::Value;
use crate::model::Timestamp;

/// Nine decimals are a tenth of a millimetre.
pub(super) fn degrees(out: &mut String, value: f64) {
    decimal::<9>(out, value);
}

pub(super) fn measure(out: &mut String, value: f64) {
    decimal::<3>(out, value);
}

pub(super) fn time(out: &mut String, time: Timestamp) {
    write!(out, "{time}").expect("a string takes any text");
}

/// At most `DECIMALS` decimals and at least one. Never an exponent, which GPX forbids.
fn decimal<const DECIMALS: usize>(out: &mut String, value: f64) {
    let mut units = (value.abs() * 10_u64.pow(DECIMALS as u32) as f64 + 0.5) as u64;
    if value < 0.0 && units > 0 {
        out.push('-');
    }
    let mut digits = [b'0'; 20];
    let mut first = digits.len();
    while units > 0 {
        first -= 1;
        digits[first] += (units % 10) as u8;
        units /= 10;
    }
    let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
    let last = fraction.iter().rposition(|&digit| digit != b'0').unwrap_or(0);
    out.extend(whole[first.min(whole.len() - 1)..].iter().copied().map(char::from));
    out.push('.');
    out.extend(fraction[..=last].iter().copied().map(char::from));
}

pub(super) fn json(out: &mut String, value: Value) {
    match value {
        Value::Time(value) => {
            out.push('"');
            time(out, value);
            out.push('"');
        }
        Value::Degrees(value) => degrees(out, value),
        Value::Measure(value) => measure(out, value),
        Value::Text(text) => out.push_str(&serde_json::json!(text).to_string()),
        Value::List(texts) => out.push_str(&serde_json::json!(texts).to_string()),
        Value::True => out.push_str("true"),
    }
}

pub(super) fn csv(out: &mut String, value: Value) {
    match value {
        Value::Time(value) => time(out, value),
        Value::Text(text) => cell(out, text),
        Value::List(texts) => cell(out, &texts.join(" ")),
        Value::Degrees(_) | Value::Measure(_) | Value::True => json(out, value),
    }
}

/// Quotes as in RFC 4180. An apostrophe keeps a spreadsheet from running the text as a formula.
fn cell(out: &mut String, text: &str) {
    let is_formula =
        text.starts_with(['\t', '\r']) || text.trim().starts_with(['=', '+', '-', '@']);
    let guard = if is_formula { "'" } else { "" };
    if text.contains([',', ';', '"', '\t', '\r', '\n']) {
        out.extend(["\"", guard, &text.replace('"', "\"\""), "\""]);
    } else {
        out.extend([guard, text]);
    }
}

/// XML 1.0 has no way to write most control characters, so those become U+FFFD.
pub(crate) fn xml(out: &mut String, text: &str) {
    for character in text.chars() {
        match character {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\r' => out.push_str("&#13;"),
            '\t' | '\n' => out.push(character),
            ..' ' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(character),
        }
    }
}
