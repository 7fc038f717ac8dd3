//! HTTP as plain values. The cores make and take these, and a driver only moves their bytes.

use std::borrow::Cow;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, DATE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::Url;

use crate::model::Timestamp;
use crate::support::content_coding::{self, Undecodable};
use crate::support::json;
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::problem::Problem;

pub(crate) type Request = http::Request<Vec<u8>>;
pub(crate) type Response = http::Response<Vec<u8>>;
pub(crate) type Outcome = Result<Response, CallError>;

pub(crate) const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub(crate) const GZIP: HeaderValue = HeaderValue::from_static("gzip");
/// All that [`read_request`] undoes.
#[cfg(feature = "server")]
pub(crate) const CODINGS: HeaderValue = HeaderValue::from_static("gzip, mcloc-1");
/// Below this, gzip saves less than its headers cost.
const WORTH_COMPRESSING_BYTES: usize = 1024;

/// Pairs a [`Call`] with its outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub(crate) u64);

/// An HTTP request to send. Each must get exactly one outcome, within its timeout.
#[derive(Clone)]
#[non_exhaustive]
pub struct Call {
    /// Goes back with the outcome.
    pub id: CallId,
    /// The method.
    pub method: Method,
    /// Where to send it.
    pub url: Url,
    /// The headers, without those that the transport adds.
    pub headers: HeaderMap,
    /// The body, which may be empty.
    pub body: Vec<u8>,
    /// When to give up with [`CallError::Timeout`].
    pub timeout: Duration,
    /// Whether the OpenAPI lists 307 and 308 for this operation. No other redirect is ever followed.
    pub follows_redirects: bool,
    /// Whether to open a connection for it, because one that is open already may be dead or
    /// waiting for a lost packet. Leave the others open: an earlier try may still get through.
    pub needs_new_connection: bool,
    /// Whether it is a try of an alert, for which a transport may keep a spare connection ready.
    pub(crate) is_alert: bool,
    /// What may share its connection, in HTTP/2.
    pub(crate) traffic: Traffic,
    /// More of the answer's body than this is of no use.
    pub(crate) max_answer_bytes: usize,
}

/// How a call uses its connection.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Traffic {
    /// A short message, whose answer is due at once.
    Prompt,
    /// A long poll, which only waits.
    Held,
    /// A page of history, which would hold up whatever came after it.
    Bulk,
}

impl Traffic {
    #[cfg(feature = "_runtime")]
    pub fn may_share_with(self, other: Self) -> bool {
        ![self, other].contains(&Self::Bulk) && [self, other].contains(&Self::Held)
    }
}

/// Why a call got no answer.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// The call's timeout passed.
    #[error("no answer in time")]
    Timeout,
    /// The connection was made, and closed before any answer. If it may have been an old one, the
    /// agent repeats the call at once and counts no failure.
    #[error("the connection closed before any answer")]
    Closed,
    /// The connection failed, for this reason.
    #[error("{0}")]
    Failed(String),
}

impl Call {
    pub(crate) fn new(id: CallId, method: Method, url: Url, timeout: Duration) -> Self {
        Self {
            id,
            method,
            url,
            headers: HeaderMap::new(),
            body: Vec::new(),
            timeout,
            follows_redirects: false,
            needs_new_connection: false,
            is_alert: false,
            traffic: Traffic::Prompt,
            max_answer_bytes: MAX_MESSAGE_BYTES,
        }
    }

    pub(crate) fn with_json(mut self, message: &impl Serialize) -> Self {
        self.headers.insert(CONTENT_TYPE, JSON);
        self.body = json::encode(message);
        self
    }

    pub(crate) fn gzipped(mut self) -> Self {
        compress(&mut self.headers, &mut self.body);
        self
    }

    pub(crate) fn following_redirects(self) -> Self {
        Self { follows_redirects: true, ..self }
    }

    /// The request as its receiver sees it.
    pub(crate) fn to_request(&self) -> Request {
        let mut request = Request::new(self.body.clone());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.url[url::Position::BeforePath..].parse().unwrap_or_default();
        *request.headers_mut() = self.headers.clone();
        request
    }
}

pub(crate) fn empty_response(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(crate) fn json_response(status: StatusCode, message: &impl Serialize) -> Response {
    let mut response = empty_response(status);
    response.headers_mut().insert(CONTENT_TYPE, JSON);
    *response.body_mut() = json::encode(message);
    response
}

/// Gzips a long response for a caller that takes it.
pub(crate) fn compress_for(request: &Request, response: Response) -> Response {
    compress_if(accepts_gzip(request.headers()), response)
}

pub(crate) fn compress_if(takes_gzip: bool, response: Response) -> Response {
    let (mut head, mut body) = response.into_parts();
    if body.len() >= WORTH_COMPRESSING_BYTES && takes_gzip {
        compress(&mut head.headers, &mut body);
    }
    Response::from_parts(head, body)
}

fn compress(headers: &mut HeaderMap, body: &mut Vec<u8>) {
    *body = gzip(body);
    headers.insert(CONTENT_ENCODING, GZIP);
}

/// On a real drive, libdeflate at level 8 writes 6% less than flate2 at its best.
#[cfg(feature = "_runtime")]
fn gzip(plain: &[u8]) -> Vec<u8> {
    let level = libdeflater::CompressionLvl::new(8).expect("a level up to 12");
    let mut compressor = libdeflater::Compressor::new(level);
    let mut gzipped = vec![0; compressor.gzip_compress_bound(plain.len())];
    let length = compressor.gzip_compress(plain, &mut gzipped).expect("the bound is enough");
    gzipped[..length].to_vec()
}

/// The library alone keeps to the crate that it needs for reading gzip anyway.
#[cfg(not(feature = "_runtime"))]
fn gzip(plain: &[u8]) -> Vec<u8> {
    use std::io::Read;

    let mut gzipped = Vec::new();
    let mut encoder = flate2::read::GzEncoder::new(plain, flate2::Compression::best());
    encoder.read_to_end(&mut gzipped).expect("a slice can be read");
    gzipped
}

/// The message in a request, of at most `limit` bytes once its content coding is undone.
pub(crate) fn read_request<T: DeserializeOwned>(
    request: &Request,
    limit: usize,
) -> Result<T, Problem> {
    let media_type =
        header(request.headers(), &CONTENT_TYPE).and_then(|value| value.split(';').next());
    if media_type.is_some_and(|name| !name.trim().eq_ignore_ascii_case("application/json")) {
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Content-Type must be application/json",
        ));
    }
    Ok(json::decode(&plain_body(request.headers(), request.body(), limit)?)?)
}

pub(crate) fn read_answer<T: DeserializeOwned>(response: &Response) -> Result<T, Problem> {
    Ok(json::decode(&plain_body(response.headers(), response.body(), MAX_MESSAGE_BYTES)?)?)
}

/// A body with its `Content-Encoding` undone, never inflated past `limit`.
pub(crate) fn plain_body<'a>(
    headers: &HeaderMap,
    body: &'a [u8],
    limit: usize,
) -> Result<Cow<'a, [u8]>, Problem> {
    Ok(content_coding::decode(headers, body, limit)?)
}

pub(crate) fn too_large(limit: usize) -> Problem {
    Undecodable::TooLarge { limit }.into()
}

pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}

pub(crate) fn accepts_gzip(headers: &HeaderMap) -> bool {
    accepts_coding(headers, "gzip")
}

/// In a response, this is how a server offers to take a content coding (RFC 7694).
pub(crate) fn accepts_coding(headers: &HeaderMap, wanted: &str) -> bool {
    let values =
        headers.get_all(ACCEPT_ENCODING).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, ""));
        let is_refused = weight.trim().strip_prefix("q=").is_some_and(|q| q.parse() == Ok(0.0));
        name.trim().eq_ignore_ascii_case(wanted) && !is_refused
    })
}

/// The sender's clock, to the second.
pub(crate) fn date(headers: &HeaderMap) -> Option<Timestamp> {
    httpdate::parse_http_date(header(headers, &DATE)?).ok().map(Timestamp::from)
}

/// The wait that a response asks for. A date counts from the response's own, or else from `now`.
pub(crate) fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let value = header(headers, &RETRY_AFTER)?;
    value.parse().map(Duration::from_secs).ok().or_else(|| {
        let until = Timestamp::from(httpdate::parse_http_date(value).ok()?);
        Some(until.since(date(headers).unwrap_or(now)))
    })
}
