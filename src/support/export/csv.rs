//! CSV (RFC 4180) that a spreadsheet can open safely.

use csv_core::{QuoteStyle, WriterBuilder};

use super::{Value, text};

pub(super) fn row<'a>(out: &mut String, values: impl Iterator<Item = Option<Value<'a>>>) {
    for (index, value) in values.enumerate() {
        if index > 0 {
            out.push(',');
        }
        match value {
            None => {}
            Some(Value::Time(time)) => text::time(out, time),
            Some(Value::Word(word)) => out.push_str(word),
            Some(Value::Text(text)) => text_field(out, text),
            Some(Value::List(texts)) => text_field(out, &texts.join(" ")),
            Some(plain) => text::json(out, plain),
        }
    }
    out.push('\n');
}

fn text_field(out: &mut String, text: &str) {
    if text.is_empty() {
        return;
    }
    // An apostrophe keeps a spreadsheet from running the text as a formula.
    let is_formula =
        text.starts_with(['\t', '\r']) || text.trim().starts_with(['=', '+', '-', '@']);
    let field = [if is_formula { "'" } else { "" }, text].concat();
    // Some spreadsheets split at these too, and the rest of the text could then be a formula.
    // `csv::Writer` has one style for all fields, which is why this uses `csv_core`.
    let style = if text.contains([';', '\t']) { QuoteStyle::Always } else { QuoteStyle::Necessary };
    let mut writer = WriterBuilder::new().quote_style(style).build();
    // Room for a field of nothing but quotes.
    let mut quoted = vec![0; 2 * field.len() + 2];
    let (_, _, length) = writer.field(field.as_bytes(), &mut quoted);
    let (_, closing) = writer.finish(&mut quoted[length..]);
    out.push_str(&String::from_utf8_lossy(&quoted[..length + closing]));
}
