//! XML as a stream of tags, in bounded memory whatever the file holds.
//!
//! quick-xml reads the markup. It would keep a text whole, so the text between tags is taken from
//! under it here, and only its start is kept.

use std::io::{self, BufRead, Read};

use memchr::{memchr, memchr_iter, memmem};
use quick_xml::errors::{Error, IllFormedError, SyntaxError};
use quick_xml::events::{BytesStart, Event};
use quick_xml::reader::Reader;

use crate::input::recording::Input;

const CHUNK_BYTES: usize = 32 << 10;
/// For one tag, comment, CDATA section or DTD.
const MAX_MARKUP_BYTES: usize = 1 << 20;
/// Far more than a number or a time needs.
const MAX_TEXT_BYTES: usize = 256;
/// With the next, this bounds the names of the open elements, which quick-xml keeps.
const MAX_DEPTH: usize = 64;
const MAX_NAME_BYTES: usize = 256;

pub(super) enum Node<'a> {
    Start(BytesStart<'a>),
    Empty(BytesStart<'a>),
    /// An end tag, with the text since the last start tag. References are not resolved.
    End(&'a [u8]),
    Other,
    Eof,
}

/// Why a document cannot be read on. [`Document::line`] says where.
pub(super) enum Fault {
    Read(io::Error),
    /// The input ends within markup or an element.
    Unclosed,
    Bad(String),
}

pub(super) struct Document {
    reader: Reader<AsciiInput>,
    /// The last tag, or as much of it as was read.
    markup: Vec<u8>,
    text: Vec<u8>,
    depth: usize,
}

impl Document {
    pub fn new(input: Input) -> Self {
        let reader = Reader::from_reader(AsciiInput::new(input));
        Self { reader, markup: Vec::new(), text: Vec::new(), depth: 0 }
    }

    /// The next node, and how many elements are open around it.
    pub fn next(&mut self) -> Result<(Node<'_>, usize), Fault> {
        self.markup.clear();
        self.read_text().map_err(Fault::Read)?;
        let event = self.reader.read_event_into(&mut self.markup);
        let depth = self.depth;
        let node = match event.map_err(|error| fault(error, self.reader.get_ref()))? {
            Event::Start(_) if depth == MAX_DEPTH => {
                return Err(Fault::Bad(format!("elements are nested more than {MAX_DEPTH} deep")));
            }
            Event::Start(tag) if tag.name().into_inner().len() > MAX_NAME_BYTES => {
                return Err(Fault::Bad(format!("a name has more than {MAX_NAME_BYTES} bytes")));
            }
            Event::Start(tag) => {
                self.text.clear();
                self.depth += 1;
                Node::Start(tag)
            }
            Event::Empty(tag) => Node::Empty(tag),
            Event::End(_) => {
                self.depth -= 1;
                return Ok((Node::End(self.text.trim_ascii_end()), self.depth));
            }
            Event::CData(text) => {
                keep_start(&mut self.text, text.into_inner().as_bytes());
                Node::Other
            }
            Event::Eof if depth > 0 => return Err(Fault::Unclosed),
            Event::Eof => Node::Eof,
            _ => Node::Other,
        };
        Ok((node, depth))
    }

    /// Where the last markup began.
    pub fn line(&self) -> u64 {
        let (all, markup) = (self.reader.get_ref().line_ends(), LineEnds::of(&self.markup));
        1 + (all.feeds - markup.feeds).max(all.returns - markup.returns)
    }

    /// After [`Fault::Unclosed`]: whether the file goes on, and a lost quote or `-->` hid the rest.
    pub fn has_runaway_markup(&self) -> bool {
        match &self.markup[..] {
            [b'<', b'!', rest @ ..] => memmem::find(rest, b"gpx>").is_some(),
            [_, rest @ ..] => rest.contains(&b'<'),
            [] => false,
        }
    }

    /// The bytes that have been read from the input, and not yet parsed.
    pub fn unparsed(&self) -> &[u8] {
        self.reader.get_ref().buffered()
    }

    pub fn bytes_read(&self) -> u64 {
        self.reader.get_ref().total
    }

    fn read_text(&mut self) -> io::Result<()> {
        let input = self.reader.get_mut();
        loop {
            input.markup_bytes = 0;
            let bytes = input.fill_buf()?;
            if bytes.first().is_none_or(|&byte| byte == b'<') {
                return Ok(());
            }
            let length = memchr(b'<', bytes).unwrap_or(bytes.len());
            keep_start(&mut self.text, &bytes[..length]);
            input.consume(length);
        }
    }
}

fn keep_start(text: &mut Vec<u8>, more: &[u8]) {
    let more = if text.is_empty() { more.trim_ascii_start() } else { more };
    text.extend_from_slice(&more[..more.len().min(MAX_TEXT_BYTES - text.len())]);
}

fn fault(error: Error, input: &AsciiInput) -> Fault {
    Fault::Bad(match error {
        Error::Io(_) if input.markup_bytes > MAX_MARKUP_BYTES => {
            "a tag, quote, comment, CDATA section or DTD is not closed within 1 MiB".into()
        }
        Error::Io(error) => return Fault::Read(io::Error::new(error.kind(), error)),
        Error::Syntax(_) if input.is_at_end() => return Fault::Unclosed,
        Error::Syntax(SyntaxError::UnclosedPI) => "<? begins no processing instruction".into(),
        Error::Syntax(_) => "<! begins no comment, CDATA section or DTD".into(),
        Error::IllFormed(IllFormedError::MismatchedEndTag { expected, found }) => {
            format!("expected </{}>, found </{}>", excerpt(&expected), excerpt(&found))
        }
        Error::IllFormed(IllFormedError::UnmatchedEndTag(name)) => {
            format!("</{}> closes nothing", excerpt(&name))
        }
        other => other.to_string(),
    })
}

/// The start of a file's own text, safe to print in a message.
pub(super) fn excerpt(text: &str) -> String {
    text.chars().take(40).flat_map(char::escape_debug).collect()
}

/// Lines end in LF, CR LF or CR, so the larger count is the number of lines.
#[derive(Clone, Copy, Default)]
struct LineEnds {
    feeds: u64,
    returns: u64,
}

impl LineEnds {
    fn of(bytes: &[u8]) -> Self {
        let count = |byte| memchr_iter(byte, bytes).count() as u64;
        Self { feeds: count(b'\n'), returns: count(b'\r') }
    }
}

/// The input, with `?` for each byte beyond ASCII. All that a fix is made of is ASCII, so names
/// and descriptions may be in any code page, whichever the file declares.
struct AsciiInput {
    input: Input,
    chunk: Box<[u8]>,
    consumed: usize,
    filled: usize,
    total: u64,
    /// In the chunks before this one.
    earlier_line_ends: LineEnds,
    /// Consumed since the last text.
    markup_bytes: usize,
}

impl AsciiInput {
    fn new(input: Input) -> Self {
        Self {
            input,
            chunk: vec![0; CHUNK_BYTES].into(),
            consumed: 0,
            filled: 0,
            total: 0,
            earlier_line_ends: LineEnds::default(),
            markup_bytes: 0,
        }
    }

    fn buffered(&self) -> &[u8] {
        &self.chunk[self.consumed..self.filled]
    }

    /// After a power cut, a file system may fill what was never written with zeros.
    fn is_at_end(&self) -> bool {
        let rest = self.buffered();
        self.filled == 0 || (!rest.is_empty() && rest.iter().all(|&byte| byte == 0))
    }

    fn line_ends(&self) -> LineEnds {
        let (earlier, here) = (self.earlier_line_ends, LineEnds::of(&self.chunk[..self.consumed]));
        LineEnds { feeds: earlier.feeds + here.feeds, returns: earlier.returns + here.returns }
    }

    fn refill(&mut self) -> io::Result<()> {
        if self.markup_bytes > MAX_MARKUP_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        (self.earlier_line_ends, self.consumed, self.filled) = (self.line_ends(), 0, 0);
        self.filled = self.input.read(&mut self.chunk)?;
        self.total += self.filled as u64;
        let bytes = &mut self.chunk[..self.filled];
        if !bytes.is_ascii() {
            bytes.iter_mut().filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'?');
        }
        Ok(())
    }
}

impl BufRead for AsciiInput {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.filled {
            self.refill()?;
        }
        Ok(self.buffered())
    }

    fn consume(&mut self, length: usize) {
        self.consumed += length;
        self.markup_bytes += length;
    }
}

impl Read for AsciiInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
