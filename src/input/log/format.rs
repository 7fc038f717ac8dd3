//! Tells GPX from NMEA by the first bytes, whatever the file is called.

use std::io::{self, Cursor, Read};

use memchr::memmem;

use super::Input;

/// How far to look for `<gpx` or a sentence, in a log that begins with `<`.
const MAX_HEAD_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::input) enum Format {
    Nmea,
    Gpx,
}

impl Format {
    /// Reads no more than it must, since a pipe may be live, and puts those bytes back.
    pub(super) fn detect(mut input: Input) -> io::Result<(Self, Input)> {
        let (mut head, mut chunk) = (Vec::new(), [0; 1024]);
        while Self::shown_by(&head).is_none() && head.len() < MAX_HEAD_BYTES {
            match input.read(&mut chunk)? {
                0 => break,
                length => head.extend(&chunk[..length]),
            }
        }
        Ok((Self::of(&head), Box::new(Cursor::new(head).chain(input))))
    }

    /// Any other XML counts as GPX, whose reader can say what it is instead.
    pub fn of(head: &[u8]) -> Self {
        let is_xml = matches!(trimmed(head), [b'<', b'?' | b'!', ..]);
        Self::shown_by(head).unwrap_or(if is_xml { Self::Gpx } else { Self::Nmea })
    }

    /// A logger may put `<13>` or XML of its own around sentences, so `<` alone shows nothing.
    fn shown_by(head: &[u8]) -> Option<Self> {
        let head = trimmed(head);
        if *head.first()? != b'<' {
            return Some(Self::Nmea);
        }
        let is_root =
            |at: usize| matches!(head[at - 1..], [b'<' | b':', _, _, _, b'>' | b'/' | ..=b' ', ..]);
        let is_sentence = |word: &[u8]| match word {
            [b'$', address @ .., b','] => address.iter().all(u8::is_ascii_uppercase),
            _ => false,
        };
        if memmem::find_iter(head, "gpx").any(is_root) {
            Some(Self::Gpx)
        } else {
            head.windows("$GPRMC,".len()).any(is_sentence).then_some(Self::Nmea)
        }
    }
}

fn trimmed(head: &[u8]) -> &[u8] {
    head.strip_prefix("\u{feff}".as_bytes()).unwrap_or(head).trim_ascii_start()
}
