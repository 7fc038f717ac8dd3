//! Rewrites a sentence's fields in the one form that the `nmea` crate reads right.
//!
//! The crate refuses much that receivers send (second 60, quality 9, four mode letters), and
//! accepts what none should (latitude 99, NaN, an unpadded longitude as ten times its value).

use std::iter;

/// How one or more fields are checked and rewritten.
#[derive(Debug, Clone, Copy)]
pub(super) enum Rule {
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
    /// The time said second 60, and now says 59.
    pub is_leap_second: bool,
    /// The decimals of the latitude's minutes.
    pub decimals: usize,
    pub satellites: Option<u8>,
}

/// Missing fields read as empty, and surplus ones are dropped.
pub(super) fn rewrite(data: &str, rules: &[Rule], out: &mut String) -> Notes {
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
            Rule::Time => time(fields.next(), &mut notes, out),
            Rule::Position => position(&mut fields, &mut notes, out),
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
        let end = self.0.bytes().position(|byte| byte == b',').unwrap_or(self.0.len());
        let (field, rest) = self.0.split_at(end);
        self.0 = rest.strip_prefix(',').unwrap_or(rest);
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
    let fraction = if rest.is_empty() { rest } else { rest.strip_prefix('.')? };
    (is_digits(fraction) && whole.len() + fraction.len() > 0).then_some((whole, fraction))
}

fn number(text: &str) -> Option<&str> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    (text.is_empty() || decimal(digits).is_some()).then_some(text)
}

fn time<'a>(text: &'a str, notes: &mut Notes, out: &mut String) -> Option<&'a str> {
    if text.is_empty() {
        return Some(text);
    }
    let (whole, _) = decimal(text).filter(|(whole, _)| whole.len() == 6)?;
    if &whole[..2] >= "24" || &whole[2..4] >= "60" || &whole[4..] > "60" {
        return None;
    }
    notes.is_leap_second = &whole[4..] == "60";
    // At most six decimals: more could round up to second 60.
    let text = &text[..text.len().min(13)];
    if !notes.is_leap_second {
        return Some(text);
    }
    out.extend([&whole[..4], "59"]);
    Some(&text[6..])
}

fn position(fields: &mut Fields, notes: &mut Notes, out: &mut String) -> Option<&'static str> {
    let [lat, north, lon, east] = [(); 4].map(|()| fields.next());
    if lat.is_empty() && lon.is_empty() {
        return Some(",,,");
    }
    let (lat, lon) = (decimal(lat)?, decimal(lon)?);
    // With no degrees in either, these are decimal degrees in the wrong place.
    if lat.0.len() < 3 && lon.0.len() < 4 {
        return None;
    }
    notes.decimals = lat.1.len();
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
