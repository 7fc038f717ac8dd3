//! Digest authentication (RFC 3261 clause 22, RFC 8760).
//!
//! `http_auth` parses the challenges, but the answer is written here. Version 0.1.10 of that crate
//! leaves `algorithm` out of an answer without `qop`, so a server takes SHA-256 for MD5. It also
//! refuses `algorithm=md5`, writes a name outside ASCII as `username*`, and cannot continue the
//! count of a repeated nonce. `ezk_sip_types` 0.6 computes no digest, and prints a realm or a nonce
//! without escaping its quotes.

use std::fmt::Write;

use http_auth::ChallengeRef;
use ring::digest;

use super::Account;
use super::message::Message;

/// Who has challenged a request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Challenger {
    /// The registrar or the server, with a 401.
    Server,
    /// A proxy, with a 407.
    Proxy,
}

#[derive(Clone, Copy)]
enum Algorithm {
    Md5,
    Sha256,
    Sha512_256,
}

/// A challenge is kept and answered again in later requests, which saves each a round trip.
#[derive(Clone)]
pub(super) struct Challenge {
    /// Two challenges with the same challenger and realm take each other's place.
    pub realm: (Challenger, String),
    /// The password was right, and only the nonce is out of date.
    pub is_stale: bool,
    nonce: String,
    opaque: Option<String>,
    algorithm: Algorithm,
    has_qop: bool,
    answers: u32,
}

impl Challenge {
    /// Of each realm the first challenge that the agent can answer, since the order is the server's preference.
    /// `None` if the response has no challenge.
    pub fn in_response(response: &Message) -> Option<Result<Vec<Self>, &'static str>> {
        let (from, header) = match response.status()? {
            401 => (Challenger::Server, "WWW-Authenticate"),
            407 => (Challenger::Proxy, "Proxy-Authenticate"),
            _ => return None,
        };
        response.header(header)?;
        let offered = response.headers(header).flat_map(http_auth::parse_challenges).flatten();
        let mut usable = Vec::<Self>::new();
        for challenge in offered.filter_map(|challenge| Self::read(from, &challenge)) {
            if usable.iter().all(|it| it.realm != challenge.realm) {
                usable.push(challenge);
            }
        }
        Some(Some(usable).filter(|it| !it.is_empty()).ok_or(
            "the agent can answer none of its challenges: it has Digest with MD5, SHA-256 or SHA-512-256, and no IMS-AKA",
        ))
    }

    fn read(from: Challenger, challenge: &ChallengeRef) -> Option<Self> {
        let get = |name: &str| {
            let found = challenge.params.iter().find(|(its, _)| its.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        let algorithm = match get("algorithm").map(|name| name.to_ascii_uppercase()).as_deref() {
            None | Some("MD5") => Algorithm::Md5,
            Some("SHA-256") => Algorithm::Sha256,
            Some("SHA-512-256") => Algorithm::Sha512_256,
            Some(_) => return None,
        };
        let qop = get("qop");
        let offers_auth =
            |qop: &str| qop.split(',').any(|it| it.trim().eq_ignore_ascii_case("auth"));
        let is_usable = challenge.scheme.eq_ignore_ascii_case("Digest")
            && qop.as_deref().is_none_or(offers_auth);
        is_usable.then_some(Self {
            is_stale: get("stale").is_some_and(|it| it.eq_ignore_ascii_case("true")),
            realm: (from, get("realm")?),
            nonce: get("nonce")?,
            opaque: get("opaque"),
            algorithm,
            has_qop: qop.is_some(),
            answers: 0,
        })
    }

    pub fn has_nonce_of(&self, other: &Self) -> bool {
        self.nonce == other.nonce
    }

    pub fn is_used(&self) -> bool {
        self.answers > 0
    }

    /// A server that repeats a nonce must not see its count begin again.
    pub fn continue_count(&mut self, earlier: &Self) {
        if self.has_nonce_of(earlier) {
            self.answers = earlier.answers;
        }
    }

    /// The whole Authorization or Proxy-Authorization line that answers the challenge.
    pub fn answer(&mut self, account: &Account, method: &str, uri: &str, cnonce: &str) -> String {
        self.answers = self.answers.wrapping_add(1);
        let Self { realm: (from, realm), nonce, algorithm, .. } = &*self;
        let (username, password) =
            (&account.username, account.password.as_deref().unwrap_or_default());
        let secret = algorithm.hash(&format!("{username}:{realm}:{password}"));
        let request = algorithm.hash(&format!("{method}:{uri}"));
        let count = format!("{:08x}", self.answers);
        let response = algorithm.hash(&match self.has_qop {
            true => format!("{secret}:{nonce}:{count}:{cnonce}:auth:{request}"),
            false => format!("{secret}:{nonce}:{request}"),
        });

        let mut line = String::from(match from {
            Challenger::Server => "Authorization: Digest ",
            Challenger::Proxy => "Proxy-Authorization: Digest ",
        });
        let always = [("username", &**username), ("realm", realm), ("nonce", nonce), ("uri", uri)];
        let quoted = (always.into_iter())
            .chain([("response", &*response)])
            .chain(self.opaque.as_deref().map(|opaque| ("opaque", opaque)))
            .chain(self.has_qop.then_some(("cnonce", cnonce)));
        for (name, value) in quoted {
            let _ = write!(line, "{name}={}, ", quote(value));
        }
        if self.has_qop {
            let _ = write!(line, "qop=auth, nc={count}, ");
        }
        format!("{line}algorithm={}\r\n", algorithm.name())
    }
}

/// The Authorization line of a REGISTER that has yet to be challenged. An IMS needs the private
/// identity to make its challenge (TS 24.229 clause 5.1.1.2.3).
pub(super) fn introduction(account: &Account, uri: &str) -> String {
    let [username, realm, uri] = [&account.username, &account.identity.host(), uri].map(quote);
    format!(
        "Authorization: Digest username={username}, realm={realm}, nonce=\"\", uri={uri}, response=\"\"\r\n"
    )
}

fn quote(value: &str) -> String {
    format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

impl Algorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
            Self::Sha512_256 => "SHA-512-256",
        }
    }

    fn hash(self, text: &str) -> String {
        match self {
            Self::Md5 => hex(&md5::compute(text).0),
            Self::Sha256 => hex(digest::digest(&digest::SHA256, text.as_bytes()).as_ref()),
            Self::Sha512_256 => hex(digest::digest(&digest::SHA512_256, text.as_bytes()).as_ref()),
        }
    }
}

/// Makes branches, tags, Call-IDs and client nonces. Someone who has seen some cannot guess the
/// next, and so cannot forge an acknowledgement.
pub(super) struct Identifiers {
    secret: [u8; 16],
    made: u64,
}

impl Identifiers {
    pub fn new(secret: [u8; 16]) -> Self {
        Self { secret, made: 0 }
    }

    pub fn make(&mut self) -> String {
        self.made += 1;
        let input = [&self.secret[..], &self.made.to_le_bytes()].concat();
        hex(&digest::digest(&digest::SHA256, &input).as_ref()[..8])
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::sip::Transport;

    /// The values are those of RFC 7616 clause 3.9.1.
    #[test]
    fn the_answers_are_those_of_the_standard_s_example() {
        let account = Account {
            identity: "sip:Mufasa@example.org".parse().unwrap(),
            username: "Mufasa".into(),
            password: Some("Circle of Life".into()),
            transport: Transport::Udp,
        };
        for (algorithm, response) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let text = format!(
                "Digest realm=\"http-auth@example.org\", qop=\"auth, auth-int\", algorithm={algorithm}, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", opaque=\"\""
            );
            let parsed = &http_auth::parse_challenges(&text).unwrap()[0];
            let mut challenge = Challenge::read(Challenger::Server, parsed).unwrap();
            let cnonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ";
            let line = challenge.answer(&account, "GET", "/dir/index.html", cnonce);
            assert!(line.contains(&format!("response=\"{response}\", opaque=\"\"")), "{line}");
        }
    }
}
