//! A request on the wire, and the timers of a non-INVITE client transaction (RFC 3261 clause 17.1.2).

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Account, Uri};

const T1: Duration = Duration::from_millis(500);
pub(super) const T2: Duration = Duration::from_secs(4);
/// Timers F and J: nobody retransmits a request for longer.
pub(super) const LONGEST_TRANSACTION: Duration = Duration::from_secs(32);

/// How long an answer may take before that is a sign of trouble: T1, for a known round trip.
pub(super) fn patience(round_trip: Duration) -> Duration {
    T1.max(round_trip * 3 / 2)
}

/// What stays the same when a request is sent again with credentials, but for `cseq`.
pub(super) struct Request {
    pub method: &'static str,
    pub uri: String,
    pub to: String,
    pub call_id: String,
    pub tag: String,
    pub cseq: u32,
    pub contact: Option<Contact>,
    /// Whole lines.
    pub headers: String,
    pub body: String,
}

/// The agent's address is known only once the connection is open.
pub(super) struct Contact {
    pub parameters: String,
    /// Bindings to remove, but for one that has the agent's present address.
    pub earlier: Vec<Uri>,
}

impl Request {
    pub fn is_register(&self) -> bool {
        self.method == "REGISTER"
    }

    pub fn set_body(&mut self, media_type: &str, body: String) {
        let _ = write!(self.headers, "Content-Type: {media_type}\r\n");
        self.body = body;
    }

    /// Each part has a media type and a body. The boundary must be random, so that no part holds it.
    pub fn set_parts(&mut self, boundary: &str, parts: [(String, String); 2]) {
        let parts = parts.map(|(media_type, part)| {
            format!("--{boundary}\r\nContent-Type: {media_type}\r\n\r\n{part}\r\n")
        });
        let body = format!("{}--{boundary}--\r\n", parts.concat());
        self.set_body(&format!("multipart/mixed;boundary={boundary}"), body);
    }
}

impl Contact {
    fn lines(&self, account: &Account, local: SocketAddr) -> String {
        let own = contact_uri(account, local);
        let mut lines = format!("Contact: <{own}>{}\r\n", self.parameters);
        let is_own = |uri: &Uri| own.parse().is_ok_and(|own| uri.is_same(&own));
        for uri in self.earlier.iter().filter(|uri| !is_own(uri)) {
            let _ = write!(lines, "Contact: <{uri}>;expires=0\r\n");
        }
        lines
    }
}

pub(super) struct Transaction {
    pub branch: String,
    pub sent_at: Duration,
    pub bytes: Vec<u8>,
    /// When timer E fires, and for how long it was set. A stream needs none.
    timer_e: Option<(Duration, Duration)>,
    t1: Duration,
    is_proceeding: bool,
    copies: u32,
}

impl Transaction {
    /// `credentials` are whole lines.
    pub fn begin(
        now: Duration,
        request: &Request,
        (account, local): (&Account, SocketAddr),
        (branch, credentials): (String, &str),
        t1: Duration,
    ) -> Self {
        let Request { method, uri, to, call_id, tag, cseq, contact, headers, body } = request;
        let (identity, transport) = (&account.identity, account.transport.name().to_uppercase());
        let contact = contact.as_ref().map_or(String::new(), |it| it.lines(account, local));
        let text = format!(
            "{method} {uri} SIP/2.0\r\n\
             Via: SIP/2.0/{transport} {local};rport;branch={branch}\r\n\
             Max-Forwards: 70\r\n\
             From: <{identity}>;tag={tag}\r\n\
             To: <{to}>\r\n\
             Call-ID: {call_id}\r\n\
             CSeq: {cseq} {method}\r\n\
             {contact}{credentials}{headers}\
             Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let timer_e = (!account.transport.is_stream()).then_some((now + t1, t1));
        Self {
            branch,
            sent_at: now,
            bytes: text.into(),
            timer_e,
            t1,
            is_proceeding: false,
            copies: 0,
        }
    }

    /// The bytes, for one more copy on the wire.
    pub fn take_copy(&mut self) -> Vec<u8> {
        self.copies += 1;
        self.bytes.clone()
    }

    pub fn is_retransmitted(&self) -> bool {
        self.copies > 1
    }

    pub fn has_left(&self) -> bool {
        self.copies > 0
    }

    /// For a first copy that waits: it is due then at the latest.
    pub fn hold_until(&mut self, until: Duration) {
        self.timer_e = Some((until, T2));
    }

    /// For a first copy that has waited, and leaves now.
    pub fn begin_timer(&mut self, now: Duration) {
        self.timer_e = Some((now + self.t1, self.t1));
    }

    /// A transaction that `yields` leaves the longest wait between its copies.
    pub fn retransmit_at(&self, yields: bool) -> Option<Duration> {
        let at =
            self.timer_e.map(|(at, wait)| if yields { (at + T2).saturating_sub(wait) } else { at });
        at.filter(|at| *at < self.sent_at + LONGEST_TRANSACTION)
    }

    /// Whether the request is to be sent again now.
    pub fn poll_retransmission(&mut self, now: Duration, yields: bool) -> bool {
        let is_due = self.retransmit_at(yields).is_some_and(|at| at <= now);
        if let Some((at, wait)) = self.timer_e.as_mut().filter(|_| is_due) {
            *wait = if self.is_proceeding { T2 } else { T2.min(*wait * 2) };
            *at = now + *wait;
        }
        is_due
    }

    /// The round trip of an answer that comes now. After a retransmission nobody knows which copy it answers.
    pub fn round_trip(&self, now: Duration) -> Option<Duration> {
        (!self.is_retransmitted()).then(|| now - self.sent_at)
    }

    pub fn note_provisional_response(&mut self) {
        self.is_proceeding = true;
    }
}

pub(super) fn contact_uri(account: &Account, local: SocketAddr) -> String {
    format!("{}{local};transport={}", account.identity.without_host(), account.transport.name())
}
