//! Undoes the `Content-Encoding` of a body (RFC 9110 clause 8.4).

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::read::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

#[derive(Debug, thiserror::Error)]
pub(super) enum Undecodable {
    #[error("Content-Encoding must be gzip or absent")]
    UnknownCoding,
    #[error("the body is not gzip: {0}")]
    NotGzip(#[from] io::Error),
    #[error("the body is larger than {limit} bytes")]
    TooLarge { limit: usize },
}

/// The plain body, which is never inflated past `limit`.
pub(super) fn decode<'a>(
    headers: &HeaderMap,
    body: &'a [u8],
    limit: usize,
) -> Result<Cow<'a, [u8]>, Undecodable> {
    let coding = headers.get(CONTENT_ENCODING).and_then(|value| value.to_str().ok());
    let plain = match coding.map(|name| name.trim().to_ascii_lowercase()).as_deref() {
        None | Some("identity") => Cow::Borrowed(body),
        Some("gzip") => {
            let mut plain = Vec::new();
            MultiGzDecoder::new(body).take(limit as u64 + 1).read_to_end(&mut plain)?;
            Cow::Owned(plain)
        }
        Some(_) => return Err(Undecodable::UnknownCoding),
    };
    if plain.len() > limit { Err(Undecodable::TooLarge { limit }) } else { Ok(plain) }
}
