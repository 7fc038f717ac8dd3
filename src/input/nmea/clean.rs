//! Rewrites a sentence's fields in the one form that the `nmea` crate reads right.
//!
//! The crate refuses much that receivers send (second 60, quality 9, four mode letters), and
//! accepts what none should (latitude 99, NaN, an unpadded longitude as ten times its value).

use std::iter;

use super::time_of_day::TimeOfDay;

/// How one or more fields are checked and rewritten.
#[derive(Debug, Clone, Copy)]
pub(super) enum Rule {
    /// A time of day, which is noted, since the crate has no second 60.
    Time,
    /// Latitude, longitude and their hemispheres.
    Position,
    Number,
    /// A number that the crate cannot do without; zero stands for none.
    Dop,
    /// Six digits.
    Date,
    /// Two digits or four.
    Year,
    /// A or V; the text stands in for an empty field.
    Status(&'static str),
    Quality,
    /// A count, which is noted. The crate gets a zero.
    Satellites,
    /// One mode letter a constellation.
    Modes,
    /// The unit of an altitude.
    Metres,
    /// A number that no fix needs: checked, and left out.
    Unused,
    /// Passes over this many fields, and writes nothing.
    Skip(usize),
    /// Writes this text as a field, and reads nothing.
    Insert(&'static str),
}

/// What cleaning learnt that the rewritten fields no longer say.
#[derive(Debug, Default)]
pub(super) struct Notes {
    /// A field made no sense, and was left empty.
    pub is_corrupt: bool,
    pub time: Option<TimeOfDay>,
    pub satellites: Option<u8>,
}

/// The last position that was rewritten. The sentences of an epoch repeat it, and reading it again
/// would take a sixth of the time of `lmc fixes`.
#[derive(Debug, Default)]
pub(super) struct LastPosition {
    /// The four fields as they were written, with the comma after them.
    text: String,
    /// The decimals of the latitude's minutes.
    pub decimals: usize,
    /// Latitude and longitude, once the crate has read them. A repetition is then left empty.
    pub degrees: Option<(f64, f64)>,
}

/// Missing fields read as empty, and surplus ones are dropped.
pub(super) fn rewrite(
    data: &str,
    rules: &[Rule],
    last: &mut LastPosition,
    out: &mut String,
) -> Notes {
    let mut fields = Fields(data);
    let mut notes = Notes::default();
    out.clear();
    for &rule in rules {
        let start = out.len();
        let written = match rule {
            Rule::Skip(count) => {
                fields.skip(count);
                continue;
            }
            Rule::Insert(text) => Some(text),
            Rule::Time => time(fields.next(), &mut notes),
            Rule::Position => position(&mut fields, last, out),
            Rule::Number => number(fields.next()),
            Rule::Dop => number(fields.next()).map(|dop| if dop.is_empty() { "0" } else { dop }),
            Rule::Unused => number(fields.next()).map(|_| ""),
            Rule::Date => date(fields.next()),
            Rule::Year => year(fields.next(), out),
            Rule::Status(absent) => status(fields.next(), absent),
            Rule::Quality => quality(fields.next()),
            Rule::Satellites => satellites(fields.next(), &mut notes),
            Rule::Modes => modes(fields.next()),
            Rule::Metres => matches!(fields.next(), "" | "M" | "m").then_some(""),
        };
        if written.is_none() {
            notes.is_corrupt = true;
            out.truncate(start);
        }
        let text = written.unwrap_or(if matches!(rule, Rule::Position) { ",,," } else { "" });
        // Many fields are empty, and even an empty copy is a call.
        if !text.is_empty() {
            out.push_str(text);
        }
        out.push(',');
    }
    notes
}

/// Fields are too short for the searcher behind `str::split` to pay off.
struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    #[inline]
    fn next(&mut self) -> &'a str {
        let field;
        (field, self.0) = match self.0.bytes().position(|byte| byte == b',') {
            Some(comma) => (&self.0[..comma], &self.0[comma + 1..]),
            None => (self.0, ""),
        };
        field.trim_ascii()
    }

    fn skip(&mut self, mut count: usize) {
        let last_comma = self.0.bytes().position(|byte| {
            count -= usize::from(byte == b',');
            count == 0
        });
        self.0 = last_comma.map_or("", |at| &self.0[at + 1..]);
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The digits before and after the point of an unsigned decimal.
fn decimal(text: &str) -> Option<(&str, &str)> {
    let point = text.bytes().position(|byte| !byte.is_ascii_digit()).unwrap_or(text.len());
    let (whole, rest) = text.split_at(point);
    let fraction = match rest.as_bytes() {
        [] => rest,
        [b'.', ..] => &rest[1..],
        _ => return None,
    };
    (is_digits(fraction) && whole.len() + fraction.len() > 0).then_some((whole, fraction))
}

fn number(text: &str) -> Option<&str> {
    let digits = if matches!(text.as_bytes(), [b'-' | b'+', ..]) { &text[1..] } else { text };
    (text.is_empty() || decimal(digits).is_some()).then_some(text)
}

fn time(text: &str, notes: &mut Notes) -> Option<&'static str> {
    if text.is_empty() {
        return Some("");
    }
    let (whole, fraction) = decimal(text).filter(|(whole, _)| whole.len() == 6)?;
    let digit =
        |text: &str, at| text.as_bytes().get(at).map_or(0, |byte: &u8| u32::from(byte - b'0'));
    let pair = |text, at| digit(text, at) * 10 + digit(text, at + 1);
    let (hours, minutes, seconds) = (pair(whole, 0), pair(whole, 2), pair(whole, 4));
    if hours >= 24 || minutes >= 60 || seconds > 60 {
        return None;
    }
    let millis = ((pair(fraction, 0) * 100 + pair(fraction, 2) + 5) / 10).min(999);
    let of_day = hours * 3600 + minutes * 60 + seconds.min(59);
    notes.time = Some(TimeOfDay::new(of_day, millis, seconds == 60));
    Some("")
}

fn position(
    fields: &mut Fields,
    last: &mut LastPosition,
    out: &mut String,
) -> Option<&'static str> {
    let is_known = last.degrees.is_some() && last.text.ends_with(',');
    if is_known && let Some(rest) = fields.0.strip_prefix(last.text.as_str()) {
        fields.0 = rest;
        return Some(",,,");
    }
    let text = fields.0;
    let [lat, north, lon, east] = [(); 4].map(|()| fields.next());
    text[..text.len() - fields.0.len()].clone_into(&mut last.text);
    last.degrees = None;
    if lat.is_empty() && lon.is_empty() {
        return Some(",,,");
    }
    let (lat, lon) = (decimal(lat)?, decimal(lon)?);
    // With no degrees in either, these are decimal degrees in the wrong place.
    if lat.0.len() < 3 && lon.0.len() < 4 {
        return None;
    }
    last.decimals = lat.1.len();
    angle(lat, 4, out)?;
    out.push_str(match north {
        "N" | "n" => ",N,",
        "S" | "s" => ",S,",
        _ => return None,
    });
    angle(lon, 5, out)?;
    match east {
        "E" | "e" => Some(",E"),
        "W" | "w" => Some(",W"),
        _ => None,
    }
}

/// Writes degrees and minutes, padded to `width` digits before the point.
fn angle((whole, fraction): (&str, &str), width: usize, out: &mut String) -> Option<()> {
    if whole.len() == width {
        out.push_str(whole);
    } else {
        let whole = whole.trim_start_matches('0');
        out.extend(iter::repeat_n('0', width.checked_sub(whole.len())?));
        out.push_str(whole);
    }
    let has_sound_minutes = out.as_bytes()[out.len() - 2] < b'6';
    out.push('.');
    out.push_str(fraction);
    has_sound_minutes.then_some(())
}

fn date(text: &str) -> Option<&str> {
    match text {
        "" | "000000" => Some(""),
        _ => (text.len() == 6 && is_digits(text)).then_some(text),
    }
}

fn year<'a>(text: &'a str, out: &mut String) -> Option<&'a str> {
    if text.len() == 2 {
        out.push_str(if text >= "80" { "19" } else { "20" });
    }
    (matches!(text.len(), 0 | 2 | 4) && is_digits(text)).then_some(text)
}

fn status(text: &str, absent: &'static str) -> Option<&'static str> {
    match text {
        "" => Some(absent),
        "A" | "a" | "D" => Some("A"),
        "V" | "v" => Some("V"),
        _ => None,
    }
}

fn quality(text: &str) -> Option<&str> {
    match text.strip_prefix('0').unwrap_or(text) {
        "" => Some("0"),
        // NovAtel's and Trimble's number for SBAS.
        "9" => Some("2"),
        digit => (digit.len() == 1 && is_digits(digit)).then_some(digit),
    }
}

fn satellites(text: &str, notes: &mut Notes) -> Option<&'static str> {
    notes.satellites = text.parse().ok();
    (notes.satellites.is_some() || number(text).is_some()).then_some("0")
}

/// The best of the letters: a fix, else dead reckoning, manual input or a simulator, else none.
fn modes(text: &str) -> Option<&'static str> {
    let rank = |letter| match letter {
        b'N' | b'V' => Some(1),
        b'S' => Some(2),
        b'M' => Some(3),
        b'E' => Some(4),
        b'A' | b'C' | b'D' | b'F' | b'P' | b'R' | b'U' => Some(5),
        _ => None,
    };
    let best = text.bytes().try_fold(0, |best: usize, letter| Some(best.max(rank(letter)?)))?;
    Some(["", "N", "S", "M", "E", "A"][best])
}
