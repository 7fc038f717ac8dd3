//! Undoes what saving did to a log: gzip, UTF-16 and byte-order marks.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::Input;

const HEAD_BYTES: u64 = 8;
const OTHER_ARCHIVES: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "zip"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"BZh", "bzip2"),
    (b"7z\xbc\xaf", "7-Zip"),
];

/// Blocks until the first few bytes are there.
pub(super) fn plain(input: Input) -> io::Result<Input> {
    let (mut head, mut input) = peek(input)?;
    if head.starts_with(b"\x1f\x8b\x08") {
        (head, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
    }
    if let Some((_, name)) = OTHER_ARCHIVES.iter().find(|(magic, _)| head.starts_with(magic)) {
        let reason = format!("it is packed with {name}, and only gzip is read: unpack it first");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    let encoding = match head[..] {
        [0xff, 0xfe, _, 0, ..] | [1..0x80, 0, 1..0x80, 0, 1..0x80, 0, 1..0x80, 0] => UTF_16LE,
        [0xfe, 0xff, 0, ..] | [0, 1..0x80, 0, 1..0x80, 0, 1..0x80, 0, 1..0x80] => UTF_16BE,
        [0xef, 0xbb, 0xbf, ..] => {
            input.read_exact(&mut [0; 3])?;
            return Ok(input);
        }
        _ => return Ok(input),
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(decoder.encoding(Some(encoding)).strip_bom(true).build(input)))
}

/// The first bytes, and the input with those bytes put back.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}
