//! Who is calling, and what they may do. Whatever no rule allows is refused.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, StatusCode};
use ipnet::IpNet;
use url::{Host, Url};

use super::{Partner, Settings, User};
use crate::support::exchange;
use crate::support::json::Invalid;
use crate::support::net::peer_url;
use crate::support::problem::Problem;

const MAX_URI_BYTES: usize = 2048;

/// What the core must not make or keep itself.
pub(crate) trait Secrets: Send + Sync {
    fn caller(&self, token: &str) -> Option<Caller>;

    /// The `Authorization` that the partner of this domain expects.
    fn for_partner(&self, domain: &str) -> Option<HeaderValue>;

    /// A new secret for a URI, if there is entropy to make one from.
    fn unguessable(&self) -> Option<String>;
}

#[derive(Debug, Clone)]
pub(crate) enum Caller {
    User(Arc<User>),
    Partner(Arc<Partner>),
}

impl Caller {
    pub(super) fn of(headers: &HeaderMap, secrets: &dyn Secrets) -> Result<Self, Problem> {
        let unknown = |detail| Problem::new(StatusCode::UNAUTHORIZED, detail);
        let (_, token) = exchange::header(headers, &AUTHORIZATION)
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| unknown("a Bearer token is needed"))?;
        secrets.caller(token.trim()).ok_or_else(|| unknown("the token is not known"))
    }

    /// A user's first id, or a partner's domain.
    pub fn name(&self) -> &str {
        match self {
            Self::User(user) => user.name(),
            Self::Partner(partner) => &partner.domain,
        }
    }

    pub(super) fn user(&self) -> Result<&Arc<User>, Problem> {
        match self {
            Self::User(user) => Ok(user),
            Self::Partner(_) => Err(forbidden("a partner may only request and subscribe")),
        }
    }

    /// `id` is that of a user, a group or a functional alias.
    pub(super) fn may_locate(&self, id: &str) -> bool {
        let allowed = match self {
            Self::User(user) => &user.may_locate,
            Self::Partner(partner) => &partner.may_locate,
        };
        allowed.iter().any(|allowed| allowed == "*" || allowed == id)
    }

    pub(super) fn may_locate_user(&self, user: &User) -> bool {
        user.ids.iter().chain(&user.groups).any(|id| self.may_locate(id))
    }
}

pub(super) fn forbidden(detail: impl fmt::Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, detail)
}

pub(super) fn not_found(detail: impl fmt::Display) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, detail)
}

/// A host that callers may name in their URIs.
#[derive(Debug, Clone)]
pub(crate) enum CallbackHost {
    Network(IpNet),
    Name(String),
}

impl FromStr for CallbackHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        match (network, Host::parse(text)) {
            (Ok(network), _) => Ok(Self::Network(network)),
            (_, Ok(Host::Domain(name))) if !name.contains('*') => Ok(Self::Name(name)),
            _ => Err("must be an address, a network such as 10.0.0.0/8, or a host name"),
        }
    }
}

impl Settings {
    /// Refuses a URI that would have the server call a third party on the caller's word.
    pub(super) fn check_callback(
        &self,
        caller: &Caller,
        peer: IpAddr,
        member: &str,
        uri: &str,
    ) -> Result<(), Problem> {
        if uri.len() > MAX_URI_BYTES {
            return Err(Invalid::new(member, format!("longer than {MAX_URI_BYTES} bytes")).into());
        }
        let invalid = |reason| Invalid::new(member, reason);
        let url = peer_url(uri, true).map_err(invalid)?;
        let is_partners = matches!(caller, Caller::Partner(p) if p.api_root.host() == url.host());
        if !is_partners && !self.may_call(peer, &url) {
            return Err(forbidden(format!(
                "{member}: its host is neither the caller's address, {peer}, nor in callback-hosts"
            )));
        }
        peer_url(uri, self.allow_plain_http).map_err(invalid)?;
        Ok(())
    }

    fn may_call(&self, peer: IpAddr, url: &Url) -> bool {
        let mut listed = self.callback_hosts.iter();
        let address = match url.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.to_canonical(),
            // What a name resolves to is its owner's choice, so it must be listed.
            Some(Host::Domain(name)) => {
                return (name == "localhost" && peer.is_loopback())
                    || listed.any(|host| matches!(host, CallbackHost::Name(n) if n == name));
            }
            None => return false,
        };
        address == peer
            || listed.any(|host| matches!(host, CallbackHost::Network(n) if n.contains(&address)))
    }
}
