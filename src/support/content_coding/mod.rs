//! Undoes the `Content-Encoding` of a body (RFC 9110 clause 8.4).

pub(crate) mod dictionary;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::read::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

#[derive(Debug, thiserror::Error)]
pub(super) enum Undecodable {
    #[error("Content-Encoding must be gzip, mcloc-1 or absent")]
    UnknownCoding,
    #[error("the body is not {coding}: {cause}")]
    Damaged { coding: &'static str, cause: io::Error },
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
    let damaged = |coding| move |cause| Undecodable::Damaged { coding, cause };
    let plain = match coding.map(|name| name.trim().to_ascii_lowercase()).as_deref() {
        None | Some("identity") => Cow::Borrowed(body),
        Some("gzip") => {
            let mut plain = Vec::new();
            let mut gzip = MultiGzDecoder::new(body).take(limit as u64 + 1);
            gzip.read_to_end(&mut plain).map_err(damaged("gzip"))?;
            Cow::Owned(plain)
        }
        Some(dictionary::NAME) => {
            let header = headers.get(dictionary::HEADER).map_or(&[][..], |it| it.as_bytes());
            dictionary::decode(header, body, limit).map_err(damaged(dictionary::NAME))?.into()
        }
        Some(_) => return Err(Undecodable::UnknownCoding),
    };
    if plain.len() > limit { Err(Undecodable::TooLarge { limit }) } else { Ok(plain) }
}
