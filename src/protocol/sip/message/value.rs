//! Lists, parameters and addresses inside a header's value.

use std::fmt;
use std::str::FromStr;

use ezk_sip_types::uri::{SipUri, SipUriUserPart};

/// A `sip:` or `sips:` URI, as it was written. The text is safe between angle brackets.
#[derive(Debug, Clone)]
pub(crate) struct Uri {
    text: String,
    parsed: SipUri,
}

impl FromStr for Uri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = text.bytes().all(|it| it.is_ascii_graphic() && !b"<>\"\\".contains(&it));
        match text.parse::<SipUri>().ok().filter(|_| is_plain) {
            Some(SipUri { user_part: SipUriUserPart::UserPw(_), .. }) => {
                Err("must not hold a password".into())
            }
            Some(parsed) => Ok(Self { text: text.into(), parsed }),
            None => Err("is not a SIP URI such as sip:name@ims.example.org".into()),
        }
    }
}

impl Uri {
    /// The URI of an address such as `"Name" <sip:a@b>;tag=1`.
    pub fn in_address(address: &str) -> Option<Self> {
        let address = without_parameters(address);
        let after_name =
            unquoted(address).find(|(_, c)| *c == '<').map(|(at, _)| &address[at + 1..]);
        after_name.map_or(Some(address), |rest| rest.strip_suffix('>'))?.parse().ok()
    }

    /// The user part, with its percent escapes undone.
    pub fn user(&self) -> Option<&str> {
        if let SipUriUserPart::User(user) = &self.parsed.user_part { Some(user) } else { None }
    }

    pub fn host(&self) -> String {
        self.parsed.host_port.host.to_string()
    }

    /// The URI as written, up to and including the `@`.
    pub fn without_host(&self) -> &str {
        self.text.split_inclusive('@').next().unwrap_or_default()
    }

    /// The registrar's URI (RFC 3261 clause 10.2).
    pub fn domain(&self) -> String {
        let scheme = if self.parsed.sips { "sips" } else { "sip" };
        let after_user = self.text.split_once('@').map_or("", |(_, rest)| rest);
        format!("{scheme}:{}", after_user.split([';', '?']).next().unwrap_or_default())
    }

    /// Whether both URIs have the same user and host. Parameters, which proxies add, do not count.
    pub fn is_same(&self, other: &Self) -> bool {
        self.user() == other.user()
            && self.host().eq_ignore_ascii_case(&other.host())
            && self.parsed.host_port.port == other.parsed.host_port.port
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Splits at each separator that is outside quotes and angle brackets.
pub(crate) fn split(value: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_in_brackets, mut start) = (false, 0);
    let separators = unquoted(value).filter_map(move |(at, c)| {
        is_in_brackets = c == '<' || (is_in_brackets && c != '>');
        (c == separator && !is_in_brackets).then_some(at)
    });
    let pieces = separators.chain([value.len()]);
    let pieces = pieces.map(move |end| value[std::mem::replace(&mut start, end + 1)..end].trim());
    pieces.filter(|piece| !piece.is_empty())
}

pub(crate) fn without_parameters(value: &str) -> &str {
    split(value, ';').next().unwrap_or_default()
}

/// A parameter's value without its quotes. A parameter that has no value gives an empty text.
pub(crate) fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    split(value, ';').skip(1).find_map(|parameter| {
        let (its_name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        its_name.trim().eq_ignore_ascii_case(name).then(|| value.trim().trim_matches('"'))
    })
}

pub(super) fn leading_number(value: &str) -> Option<u32> {
    let digits = value.split(|c: char| !c.is_ascii_digit()).next().filter(|it| !it.is_empty())?;
    Some(digits.parse().unwrap_or(u32::MAX))
}

/// The characters that are outside quoted strings, with their places.
fn unquoted(value: &str) -> impl Iterator<Item = (usize, char)> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    value.char_indices().filter(move |(_, c)| {
        let was_escaped = std::mem::take(&mut is_escaped);
        match c {
            _ if was_escaped => {}
            '\\' if is_quoted => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ => return !is_quoted,
        }
        false
    })
}
