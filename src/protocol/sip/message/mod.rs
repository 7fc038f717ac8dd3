//! SIP messages as they arrive (RFC 3261 clause 7). This module uses nothing else of the crate, so
//! that a fuzzer can build it alone.

mod frame;
mod multipart;
#[cfg(test)]
mod tests;
mod value;

use bytes::Bytes;
use ezk_sip_types::Name;
use ezk_sip_types::header::HeaderParse;
use ezk_sip_types::header::typed::{CSeq, Via};
use ezk_sip_types::msg::{Line, StatusLine};
pub(crate) use frame::{Frame, Framer, datagram};
pub(crate) use value::{Uri, parameter, split, without_parameters};

pub(crate) const MAX_HEAD_BYTES: usize = 16 << 10;
pub(crate) const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(Debug, Clone)]
pub(crate) struct Message {
    pub start: StartLine,
    headers: Headers,
    pub body: Vec<u8>,
    /// The message's first fault. A faulty message is kept, since a refusal must copy its headers.
    pub fault: Option<Fault>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum StartLine {
    Request { method: String, uri: String },
    Response { status: u16, reason: String },
}

/// The status that a request with this fault gets, and its cause.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Fault(pub u16, pub &'static str);

/// No value has a control character, so each is safe to send back.
#[derive(Debug, Clone, Default)]
struct Headers(Vec<(Name, String)>);

impl Message {
    /// Reads all that comes before the empty line.
    fn from_head(head: &[u8]) -> Self {
        let head = String::from_utf8_lossy(head);
        let (first, rest) = head.split_once('\n').unwrap_or((&head, ""));
        let (start, start_fault) = StartLine::parse(first.trim_end());
        let (headers, header_fault) = Headers::parse(rest);
        let mut message = Self { start, headers, body: Vec::new(), fault: None };
        message.fault = start_fault.or(header_fault).or_else(|| message.lacks());
        message
    }

    /// The first header of this name, in any case or in its compact form.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.all(name).next()
    }

    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers.all(name)
    }

    /// The members of a list, which may stand in one header or in several.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers(name).flat_map(|value| split(value, ','))
    }

    /// The number that a header begins with. One that is too large counts as the largest.
    pub fn seconds(&self, name: &str) -> Option<u32> {
        value::leading_number(self.header(name)?)
    }

    pub fn method(&self) -> Option<&str> {
        if let StartLine::Request { method, .. } = &self.start { Some(method) } else { None }
    }

    pub fn status(&self) -> Option<u16> {
        if let StartLine::Response { status, .. } = self.start { Some(status) } else { None }
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..300))
    }

    /// The transaction's name (clause 17.1.3): the top Via's branch, and the method in CSeq.
    pub fn transaction(&self) -> Option<(&str, &str)> {
        let branch = parameter(self.list("Via").next()?, "branch")?;
        Some((branch, self.header("CSeq")?.split_whitespace().nth(1)?))
    }

    /// The body if it is of this media type, or else the first such part of a multipart body.
    pub fn part(&self, media_type: &str) -> Result<Option<&[u8]>, Fault> {
        multipart::find(&self.headers, &self.body, media_type, 0)
    }

    /// The declared length of the body, or `None` if the message has no Content-Length.
    fn content_length(&self) -> Result<Option<u64>, Fault> {
        let mut lengths = self.headers("Content-Length").map(|text| {
            let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
            is_number.then(|| text.parse().unwrap_or(u64::MAX))
        });
        match lengths.next() {
            None => Ok(None),
            Some(first) if first.is_some() && lengths.all(|other| other == first) => Ok(first),
            Some(_) => Err(Fault(400, "Content-Length is not one number")),
        }
    }

    fn with_fault(self, fault: Fault) -> Self {
        Self { fault: self.fault.or(Some(fault)), ..self }
    }

    /// The fault of a message that lacks a header which clause 8.1.1 requires.
    fn lacks(&self) -> Option<Fault> {
        let has = |name| self.header(name).is_some_and(|value| !value.is_empty());
        let cseq_method = self.header("CSeq").and_then(|it| it.split_whitespace().nth(1));
        let cause = if !self.header("Via").is_some_and(is_valid::<Via>) {
            "Via is missing or malformed"
        } else if !(has("From") && has("To") && has("Call-ID")) {
            "From, To or Call-ID is missing"
        } else if !self.header("CSeq").is_some_and(is_valid::<CSeq>) {
            "CSeq is missing or malformed"
        } else if self.method().is_some_and(|method| Some(method) != cseq_method) {
            "CSeq names another method"
        } else {
            return None;
        };
        Some(Fault(400, cause))
    }
}

impl StartLine {
    fn parse(line: &str) -> (Self, Option<Fault>) {
        let malformed = Some(Fault(400, "the first line is malformed"));
        if line.starts_with("SIP/") {
            let parsed = line.parse::<StatusLine>().ok();
            let status = parsed.as_ref().map_or(0, |line| line.code.into_u16());
            let reason = parsed.and_then(|line| line.reason).unwrap_or_default().to_string();
            let fault = malformed.filter(|_| !(100..700).contains(&status));
            return (Self::Response { status, reason }, fault);
        }
        // The request line parser of ezk takes MESSAGES for MESSAGE, and knows no tel URI.
        let mut words = line.split_whitespace();
        let [method, uri, version] = [(); 3].map(|()| words.next().unwrap_or_default());
        let fault = if words.next().is_some() || !version.starts_with("SIP/") {
            malformed
        } else {
            (version != "SIP/2.0").then_some(Fault(505, "only SIP/2.0 is spoken"))
        };
        (Self::Request { method: method.into(), uri: uri.into() }, fault)
    }
}

impl Headers {
    fn parse(text: &str) -> (Self, Option<Fault>) {
        let (mut headers, mut fault) = (Self::default(), None);
        for line in text.lines().filter(|line| !line.is_empty()) {
            if line.contains(|c: char| c.is_ascii_control() && c != '\t') {
                fault = Some(Fault(400, "a header has a control character"));
            }
            let line = line.replace(char::is_control, " ");
            match headers.0.last_mut() {
                // A folded line goes on with the header before it.
                Some((_, value)) if line.starts_with(' ') => {
                    value.push_str(if value.is_empty() { "" } else { " " });
                    value.push_str(line.trim());
                }
                _ => {
                    match with_source(&line, |source, text| Some(Line::parse(source, text).ok()?.1))
                    {
                        Some(Line { name, value }) => headers.0.push((name, value.trim().into())),
                        None => fault = Some(Fault(400, "a line is no header")),
                    }
                }
            }
        }
        (headers, fault)
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(its, _)| its == name).map(|(_, value)| value.as_str())
    }
}

fn is_valid<H: HeaderParse>(value: &str) -> bool {
    with_source(value, |source, text| H::parse(source, text).is_ok())
}

/// The parsers of ezk want the text, and the buffer that it lies in.
fn with_source<T>(text: &str, parse: impl FnOnce(&Bytes, &str) -> T) -> T {
    let source = Bytes::copy_from_slice(text.as_bytes());
    parse(&source, str::from_utf8(&source).expect("a copy of a string"))
}
