//! `mcloc-1`, a content coding for one report (extension). `docs/development/http.md` defines it.
//!
//! A report is too short for gzip to find much in it. Here it is deflated (RFC 1951) after a preset
//! dictionary, which holds the names of its members, and after a header that may hold what its sender
//! says each time. HTTP/2 sends a header that it has sent before as one byte. So neither side
//! remembers anything of another report.

use std::io::{self, Read};

use flate2::read::DeflateDecoder;
use flate2::{Compress, Compression, Crc, FlushCompress};
use http::{HeaderName, HeaderValue};

pub(crate) const NAME: &str = "mcloc-1";
/// Its value is appended to the dictionary.
pub(crate) const HEADER: HeaderName = HeaderName::from_static("mcloc-dictionary");
/// Released bytes. Another dictionary needs another [`NAME`].
const PRESET: &[u8] = include_bytes!("mcloc-1.dictionary");
const MAX_HEADER_BYTES: usize = 1024;

/// A value for [`HEADER`] with as much of `text` as any front end passes on unchanged.
pub(crate) fn header_of(text: &[u8]) -> HeaderValue {
    let printable = text.iter().copied().filter(|byte| (b' '..=b'~').contains(byte));
    let printable = Vec::from_iter(printable.take(MAX_HEADER_BYTES));
    HeaderValue::from_bytes(printable.trim_ascii()).expect("printable ASCII")
}

pub(crate) fn encode(header: &[u8], plain: &[u8]) -> Vec<u8> {
    let dictionary = [PRESET, header].concat();
    let mut deflate = Compress::new(Compression::best(), false);
    // Twice the input is more than deflate can need.
    let mut coded = Vec::with_capacity(2 * (dictionary.len() + plain.len()));
    // flate2's backend takes no dictionary, but keeps its window across a flush.
    for (bytes, flush) in [(&*dictionary, FlushCompress::Sync), (plain, FlushCompress::Finish)] {
        coded.clear();
        deflate.compress_vec(bytes, &mut coded, flush).expect("there is room");
    }
    [&coded, &checksum(plain)[..]].concat()
}

/// Gives one byte more than `limit` of a body that is too large.
pub(super) fn decode(header: &[u8], body: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    if header.len() > MAX_HEADER_BYTES {
        return Err(io::Error::other(format!("{HEADER} is longer than {MAX_HEADER_BYTES} bytes")));
    }
    let (coded, sum) = body.split_last_chunk().ok_or(io::ErrorKind::UnexpectedEof)?;
    // A stored block puts the dictionary into the window (RFC 1951 clause 3.2.4).
    let length = (PRESET.len() + header.len()) as u16;
    let stored =
        [&[0], &length.to_le_bytes()[..], &(!length).to_le_bytes(), PRESET, header].concat();
    let mut plain = Vec::new();
    let most = u64::from(length) + limit as u64 + 1;
    DeflateDecoder::new(stored.chain(coded)).take(most).read_to_end(&mut plain)?;
    plain.drain(..plain.len().min(length.into()));
    if plain.len() <= limit && checksum(&plain) != *sum {
        return Err(io::Error::other(format!("its checksum is wrong; has {HEADER} been changed?")));
    }
    Ok(plain)
}

/// Another dictionary would turn a body into other text, which might still be a report.
fn checksum(plain: &[u8]) -> [u8; 4] {
    let mut crc = Crc::new();
    crc.update(plain);
    crc.sum().to_le_bytes()
}
