//! The user agent server: which requests are taken, and how each is answered (RFC 3261 clause 8.2).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use ezk_sip_types::StatusCode;

use super::message::{Fault, Message, StartLine, parameter, split, without_parameters};
use super::transaction::LONGEST_TRANSACTION;
use super::xml::{self, AlertNews};
use super::{Settings, Uri};

const ALLOW: &str = "Allow: MESSAGE, OPTIONS\r\n";
const OTHER_METHODS: [&str; 10] = [
    "INVITE",
    "BYE",
    "REGISTER",
    "SUBSCRIBE",
    "NOTIFY",
    "PUBLISH",
    "INFO",
    "REFER",
    "UPDATE",
    "PRACK",
];
const MAX_REMEMBERED: usize = 64;
/// Answers to strangers are limited, so that a forged sender cannot make the device flood a victim.
const STRANGERS_PER_S: u32 = 10;

#[derive(Clone)]
pub(super) struct Answer {
    pub status: u16,
    /// The reason for a refusal, which goes into a Warning header.
    pub cause: Option<String>,
    /// Further headers, as whole lines.
    headers: String,
}

impl Answer {
    pub fn ok() -> Self {
        Self { status: 200, cause: None, headers: String::new() }
    }

    pub fn refusal(status: u16, cause: impl ToString) -> Self {
        Self { status, cause: Some(cause.to_string()), headers: String::new() }
    }

    fn with(self, headers: String) -> Self {
        Self { headers, ..self }
    }

    /// The answer's bytes. An ACK gets no answer, nor does a request without a Via to say where one
    /// would go. `source` is where the request came from.
    pub fn write(&self, request: &Message, source: SocketAddr) -> Option<Vec<u8>> {
        // A retransmission must get the same tag (clause 8.2.7).
        let tag = format!("{:x}", fingerprint(request));
        let top_via = request.list("Via").next().filter(|_| request.method() != Some("ACK"))?;
        let reason = StatusCode::from(self.status).text().unwrap_or_default();
        let mut text =
            format!("SIP/2.0 {} {reason}\r\nVia: {}\r\n", self.status, received(top_via, source));
        let mut line = |name: &str, value: &str| text.extend([name, ": ", value, "\r\n"]);
        request.list("Via").skip(1).for_each(|via| line("Via", via));
        for name in ["From", "To", "Call-ID", "CSeq"] {
            match request.header(name) {
                Some(to) if name == "To" && parameter(to, "tag").is_none() => {
                    line(name, &format!("{to};tag={tag:.16}"));
                }
                Some(value) => line(name, value),
                None => {}
            }
        }
        if let Some(cause) = &self.cause {
            let cause = cause.replace(|c: char| c.is_control() || c == '\\', " ").replace('"', "'");
            line("Warning", &format!("399 lmc \"{cause}\""));
        }
        Some(format!("{text}{}Content-Length: 0\r\n\r\n", self.headers).into())
    }
}

impl From<Fault> for Answer {
    fn from(Fault(status, cause): Fault) -> Self {
        Self::refusal(status, cause)
    }
}

/// What a MESSAGE brings.
pub(super) enum Admitted<'a> {
    /// A location document, and its sender.
    Document(&'a Uri, &'a [u8]),
    AlertNews(AlertNews),
}

/// Gives what a request from the proxy brings, or else its answer.
pub(super) fn admit<'a>(
    request: &'a Message,
    settings: &'a Settings,
) -> Result<Admitted<'a>, Answer> {
    if let Some(fault) = request.fault {
        return Err(fault.into());
    }
    let StartLine::Request { method, uri } = &request.start else {
        unreachable!("it has a method")
    };
    let media_type = settings.service.location_media_type();
    let info_type = settings.service.info_media_type();
    let accept = format!("Accept: {media_type}, {info_type}, multipart/mixed\r\n");
    match method.as_str() {
        "MESSAGE" => {}
        "OPTIONS" => return Err(Answer::ok().with(format!("{ALLOW}{accept}"))),
        "CANCEL" => return Err(Answer::refusal(481, "there is nothing to cancel")),
        known if OTHER_METHODS.contains(&known) => {
            return Err(Answer::refusal(405, "this is only a location client").with(ALLOW.into()));
        }
        _ => return Err(Answer::refusal(501, "the method is unknown").with(ALLOW.into())),
    }
    let scheme = uri.split(':').next().unwrap_or_default().to_ascii_lowercase();
    if !["sip", "sips", "tel"].contains(&&*scheme) {
        return Err(Answer::refusal(416, "the Request-URI is no SIP URI"));
    }
    let info = request.part(&info_type).unwrap_or_default();
    let news = info.map_or(Ok(None), |info| xml::read_alert_news(settings.service, info));
    // Another member's alert may come under that member's identity, and the agent does nothing for it.
    if news == Ok(Some(AlertNews::OfAnother)) {
        return Ok(Admitted::AlertNews(AlertNews::OfAnother));
    }
    let sender = sender(request, settings).ok_or_else(|| {
        Answer::refusal(403, "the asserted identity is not that of a trusted server")
    })?;
    let required = Vec::from_iter(request.list("Require")).join(", ");
    if !required.is_empty() {
        let refusal = Answer::refusal(420, "no extension is supported");
        return Err(refusal.with(format!("Unsupported: {required}\r\n")));
    }
    if request.list("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        let refusal = Answer::refusal(415, "the body must not be compressed");
        return Err(refusal.with("Accept-Encoding: identity\r\n".into()));
    }
    match (news, request.part(&media_type)?) {
        (Ok(Some(news)), _) => Ok(Admitted::AlertNews(news)),
        (_, Some(document)) => Ok(Admitted::Document(sender, document)),
        (Err(cause), None) => Err(Answer::refusal(400, cause)),
        (Ok(None), None) => {
            Err(Answer::refusal(415, format!("there is no {media_type}")).with(accept))
        }
    }
}

/// The line in the status for a MESSAGE that [`admit`] has refused, which may have been the server's.
pub(super) fn problem(request: &Message, answer: &Answer) -> Option<String> {
    let cause = answer.cause.as_ref().filter(|_| request.method() == Some("MESSAGE"))?;
    let asserted = Vec::from_iter(request.list("P-Asserted-Identity")).join(", ");
    let (sender, remedy) = match (&*asserted, answer.status) {
        ("", 403) => ("nobody", "; the proxy must add P-Asserted-Identity"),
        ("", _) => ("nobody", ""),
        (sender, 403) => (sender, "; if it is the server's, add it to sip.trusted-identities"),
        (sender, _) => (sender, ""),
    };
    let status = answer.status;
    Some(format!("the agent refused a MESSAGE from {sender:.120} with {status}: {cause}{remedy}"))
}

/// Where the answer to a datagram goes (clause 18.2.2, RFC 3581).
pub(super) fn answer_address(request: &Message, source: SocketAddr) -> SocketAddr {
    let via = request.list("Via").next().filter(|via| parameter(via, "rport").is_none());
    let port = via.map(|via| {
        let port = without_parameters(via).rsplit(':').next().and_then(|it| it.trim().parse().ok());
        port.unwrap_or(5060)
    });
    SocketAddr::new(source.ip(), port.unwrap_or(source.port()))
}

/// The trusted identity that the proxy asserts. A proxy may add its own assertion to the sender's, so
/// every SIP URI in the header has to be trusted.
fn sender<'a>(request: &Message, settings: &'a Settings) -> Option<&'a Uri> {
    let asserted = request.list("P-Asserted-Identity").filter(|it| !is_telephone_number(it));
    let trusted = asserted.map(|address| settings.trusted_identity(&Uri::in_address(address)?));
    trusted.collect::<Option<Vec<_>>>()?.into_iter().next()
}

fn is_telephone_number(address: &str) -> bool {
    without_parameters(address).rsplit('<').next().is_some_and(|uri| uri.starts_with("tel:"))
}

/// Tells the sender where its request was seen to come from (clause 18.2.1, RFC 3581).
fn received(via: &str, source: SocketAddr) -> String {
    let is_ours = |it: &&str| it.eq_ignore_ascii_case("rport") || it.starts_with("received=");
    let mut via_parts = Vec::from_iter(split(via, ';').filter(|it| !is_ours(it)).map(String::from));
    if parameter(via, "rport") == Some("") {
        via_parts.push(format!("rport={}", source.port()));
    } else if via_parts.first().is_some_and(|sent_by| sent_by.contains(&source.ip().to_string())) {
        return via.into();
    }
    format!("{};received={}", via_parts.join(";"), source.ip())
}

/// The answers of the last 32 s, so that a retransmitted datagram is answered and not acted on again
/// (clause 17.2.2).
#[derive(Default)]
pub(super) struct Answered(VecDeque<(Duration, md5::Digest, Answer)>);

impl Answered {
    pub fn find(&mut self, now: Duration, request: &Message) -> Option<Answer> {
        self.0.retain(|(at, ..)| now < *at + LONGEST_TRANSACTION);
        let key = fingerprint(request);
        self.0.iter().find(|(_, its, _)| *its == key).map(|(.., answer)| answer.clone())
    }

    pub fn remember(&mut self, now: Duration, request: &Message, answer: &Answer) {
        self.0.truncate(MAX_REMEMBERED - 1);
        self.0.push_front((now, fingerprint(request), answer.clone()));
    }
}

/// Names a request's transaction in a few bytes, whatever its headers hold.
fn fingerprint(request: &Message) -> md5::Digest {
    md5::compute(
        ["Via", "Call-ID", "CSeq"].map(|it| request.header(it).unwrap_or_default()).join("\n"),
    )
}

/// Limits the answers to datagrams that do not come from the proxy.
#[derive(Default)]
pub(super) struct Strangers {
    second: u64,
    answered: u32,
}

impl Strangers {
    pub fn may_answer(&mut self, now: Duration) -> bool {
        if self.second != now.as_secs() {
            *self = Self { second: now.as_secs(), answered: 0 };
        }
        self.answered = self.answered.saturating_add(1);
        self.answered <= STRANGERS_PER_S
    }
}
