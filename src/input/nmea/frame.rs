//! Finds sentences among whatever else a stream holds: prefixes, comments and binary messages.

use memchr::{memchr, memchr3};

/// NMEA 0183 allows 82 bytes; precise receivers and proprietary sentences take more.
pub(super) const MAX_SENTENCE_BYTES: usize = 512;
const BYTE_ORDER_MARK: [u8; 3] = [0xef, 0xbb, 0xbf];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Frame<'a> {
    /// What stands between `$` and `*`.
    pub body: &'a [u8],
    pub checksum: Checksum,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Checksum {
    Right,
    Wrong,
    Absent,
    /// The sentence breaks off, in its checksum or at the start of another.
    Cut,
}

/// What has been seen since the last sentence.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Gap {
    #[default]
    LineStart,
    Text,
    Comment,
    /// In a binary message a line feed and a `#` are mere bytes.
    Binary,
}

impl Gap {
    /// How many of these bytes go by up to the first that may change the state, that one included.
    fn run_length(self, bytes: &[u8]) -> usize {
        let change = match self {
            Self::LineStart => Some(0),
            Self::Text | Self::Comment => bytes.iter().position(|&byte| byte < b' '),
            Self::Binary => None,
        };
        change.map_or(bytes.len(), |at| at + 1)
    }

    fn after(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Binary, _) => Self::Binary,
            (_, b'\r' | b'\n') => Self::LineStart,
            (_, b' ' | b'\t') => self,
            (_, ..b' ') => Self::Binary,
            (Self::LineStart, b'#') => Self::Comment,
            (Self::LineStart, _) if !BYTE_ORDER_MARK.contains(&byte) => Self::Text,
            _ => self,
        }
    }
}

/// Holds the last bytes pushed, and at most one unfinished sentence from before.
#[derive(Debug, Default)]
pub(super) struct Framer {
    buffer: Vec<u8>,
    read: usize,
    gap: Gap,
    /// Bytes between sentences that no text would hold.
    pub binary_bytes: u64,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.read);
        self.read = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether a sentence has begun, and not ended.
    pub fn is_in_sentence(&self) -> bool {
        self.read < self.buffer.len()
    }

    pub fn next(&mut self) -> Option<Frame<'_>> {
        loop {
            self.skip_gap()?;
            let start = self.read + 1;
            let rest = &self.buffer[start..];
            let window = &rest[..rest.len().min(MAX_SENTENCE_BYTES)];
            let found = if self.gap == Gap::Comment { Found::Nothing } else { delimit(window) };
            match found {
                Found::Sentence { length, checksum } => {
                    self.read = start + length;
                    self.gap = Gap::Text;
                    return Some(Frame { body: &self.buffer[start..start + length], checksum });
                }
                Found::Unfinished if window.len() < MAX_SENTENCE_BYTES => return None,
                Found::Unfinished | Found::Nothing => {
                    self.read = start;
                    self.gap = self.gap.after(b'$');
                }
            }
        }
    }

    /// Moves on to the next `$`, if there is one.
    fn skip_gap(&mut self) -> Option<()> {
        let rest = &self.buffer[self.read..];
        if let [b'*', b'0'..=b'Z', b'0'..=b'Z', b'\r', b'\n', b'$', ..] = rest
            && self.gap != Gap::Binary
        {
            // The usual gap, taken in one step.
            (self.read, self.gap) = (self.read + 5, Gap::LineStart);
            return Some(());
        }
        let dollar = memchr(b'$', rest);
        let mut gap = &rest[..dollar.unwrap_or(rest.len())];
        self.read += gap.len();
        while !gap.is_empty() {
            let (run, later) = gap.split_at(self.gap.run_length(gap));
            if self.gap != Gap::Comment {
                let is_binary = |byte: u8| !byte.is_ascii_graphic() & !byte.is_ascii_whitespace();
                self.binary_bytes +=
                    run.iter().map(|&byte| u64::from(is_binary(byte))).sum::<u64>();
            }
            (self.gap, gap) = (self.gap.after(run[run.len() - 1]), later);
        }
        dollar.map(drop)
    }
}

enum Found {
    Sentence { length: usize, checksum: Checksum },
    Unfinished,
    Nothing,
}

/// Looks at the bytes after a `$`. A checksum ends a sentence, so nobody waits for its line ending.
fn delimit(bytes: &[u8]) -> Found {
    let is_address = |byte: &u8| byte.is_ascii_uppercase() || byte.is_ascii_digit();
    if !bytes[..bytes.len().min(4)].iter().all(is_address) {
        return Found::Nothing;
    }
    if let Some((length, sum)) = plain_body(bytes)
        && let [b'*', high, low, ..] = bytes[length..]
        && [high, low] == hex(sum)
    {
        return Found::Sentence { length, checksum: Checksum::Right };
    }
    let end = memchr3(b'$', b'\r', b'\n', bytes);
    let line = &bytes[..end.unwrap_or(bytes.len())];
    let (length, checksum) = match (memchr(b'*', line), end) {
        (Some(star), _) if star + 2 < line.len() => {
            (star, verify(&line[..star], [line[star + 1], line[star + 2]]))
        }
        (_, None) => return Found::Unfinished,
        // Some firmware prints a checksum below 0x10 with one digit.
        (Some(star), _) if star + 2 == line.len() => {
            match verify(&line[..star], [b'0', line[star + 1]]) {
                Checksum::Right => (star, Checksum::Right),
                _ => (star, Checksum::Cut),
            }
        }
        (Some(star), _) => (star, Checksum::Cut),
        (None, Some(end)) if bytes[end] == b'$' => (end, Checksum::Cut),
        (None, Some(end)) => (end, Checksum::Absent),
    };
    Found::Sentence { length, checksum }
}

/// The length and the checksum of the bytes before the first that is `*` or less, as every
/// delimiter is. Takes eight bytes at a time, and so gives `None` for one in the last seven.
fn plain_body(bytes: &[u8]) -> Option<(usize, u8)> {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let mut lanes = 0;
    for (index, word) in bytes.as_chunks().0.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // The lowest bit that is set marks the first such byte.
        let marks = word.wrapping_sub(EACH_BYTE * u64::from(b'*' + 1)) & !word & (EACH_BYTE << 7);
        if marks != 0 {
            let length = marks.trailing_zeros() as usize / 8;
            lanes ^= word & ((1 << (8 * length)) - 1);
            lanes ^= lanes >> 32;
            lanes ^= lanes >> 16;
            return Some((8 * index + length, (lanes ^ lanes >> 8) as u8));
        }
        lanes ^= word;
    }
    None
}

fn hex(byte: u8) -> [u8; 2] {
    const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
    [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 0xf)]]
}

fn verify(body: &[u8], digits: [u8; 2]) -> Checksum {
    let sum = body.iter().fold(0, |sum, byte| sum ^ byte);
    if digits.eq_ignore_ascii_case(&hex(sum)) { Checksum::Right } else { Checksum::Wrong }
}
