//! Numbers and times as every format writes them, and values as JSON.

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
    out.push_str(&time.to_rfc3339());
}

/// At most `DECIMALS` decimals and at least one. Never an exponent, which GPX forbids.
///
/// Prints two integers, because `{:.9}` would add about a sixth to the time of `lmc fixes`.
fn decimal<const DECIMALS: u32>(out: &mut String, value: f64) {
    let scale = 10_u64.pow(DECIMALS);
    let units = (value.abs() * scale as f64 + 0.5) as u64;
    if value < 0.0 && units > 0 {
        out.push('-');
    }
    let mut digits = itoa::Buffer::new();
    out.push_str(digits.format(units / scale));
    out.push('.');
    // Adding `scale` keeps the fraction's leading zeros, behind a 1 that is left out.
    let fraction = &digits.format(scale + units % scale)[1..];
    let last = fraction.bytes().rposition(|digit| digit != b'0').unwrap_or(0);
    out.push_str(&fraction[..=last]);
}

/// A JSON string that needs no escaping.
pub(super) fn word(out: &mut String, word: &str) {
    out.push('"');
    out.push_str(word);
    out.push('"');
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
        Value::Count(count) => out.push_str(itoa::Buffer::new().format(count)),
        Value::Word(text) => word(out, text),
        Value::Text(text) => out.push_str(&serde_json::json!(text).to_string()),
        Value::List(texts) => out.push_str(&serde_json::json!(texts).to_string()),
        Value::True => out.push_str("true"),
    }
}
