//! What the operator has decided, and the checks that follow from it.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::header::AUTHORIZATION;
use ipnet::IpNet;
use url::{Host, Url};

use super::access::{
    Caller, Partner, Secrets, User, Users, check_may_locate, forbidden, not_found,
};
use crate::model::has_identity;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::support::exchange::Call;
use crate::support::json::Invalid;
use crate::support::net::peer_url;
use crate::support::problem::Problem;
use crate::support::web::Tiles;

const MAX_URI_BYTES: usize = 2048;

#[derive(Clone)]
pub(crate) struct Settings {
    /// Where others reach this server.
    pub api_root: Url,
    /// Whether a `Location` names the host that the caller used, rather than that of `api_root`.
    pub follows_host_header: bool,
    pub domain: Option<String>,
    /// For users that have no configuration of their own.
    pub reporting: Option<ConfigurationDocument>,
    pub fetch_history: bool,
    /// Whether to ask a silent device for its status, if it is in an emergency or its state is in
    /// doubt. A replay does not, as it ends only when nothing is left to say.
    pub checks_silent_devices: bool,
    pub allow_plain_http: bool,
    /// What may be called besides a caller's own address.
    pub callback_hosts: Vec<CallbackHost>,
    pub request_life: Duration,
    /// `None` keeps reports for ever.
    pub retention: Option<Duration>,
    /// For the console's map.
    pub tiles: Tiles,
    pub users: Users,
    pub partners: Vec<Arc<Partner>>,
    pub secrets: Arc<dyn Secrets>,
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
    pub const DEFAULT_REQUEST_LIFE: Duration = Duration::from_secs(3600);

    pub fn partner(&self, domain: &str) -> Option<&Arc<Partner>> {
        self.partners.iter().find(|partner| partner.domain == domain)
    }

    pub fn caller_named(&self, name: &str) -> Option<Caller> {
        let user = self.users.get(name).cloned().map(Caller::User);
        user.or_else(|| self.partner(name).cloned().map(Caller::Partner))
    }

    /// The partner whose domain an id is in, unless it is of a user here.
    pub fn partner_for(&self, id: &str) -> Option<&Arc<Partner>> {
        let domain = domain_of(id).filter(|_| self.users.get(id).is_none())?;
        self.partners.iter().find(|partner| partner.domain.eq_ignore_ascii_case(domain))
    }

    pub fn is_local(&self, id: &str) -> bool {
        let domains = domain_of(id).zip(self.domain.as_ref());
        self.users.get(id).is_some()
            || domains.is_some_and(|(its, own)| its.eq_ignore_ascii_case(own))
    }

    /// Only a caller who might locate a user learns that there is none.
    pub fn user_for(&self, caller: &Caller, id: &str) -> Result<&Arc<User>, Problem> {
        let user = self.users.get(id);
        check_may_locate(
            caller.may_locate(id) || user.is_some_and(|user| caller.may_locate_user(user)),
            id,
        )?;
        user.ok_or_else(|| not_found(format!("{id} is no user here, and in no partner's domain")))
    }

    /// The members of a group that the caller may locate.
    pub fn members_for(&self, caller: &Caller, group: &str) -> Result<Vec<Arc<User>>, Problem> {
        let is_wanted =
            |user: &&Arc<User>| has_identity(&user.groups, group) && caller.may_locate_user(user);
        let members: Vec<_> = self.users.iter().filter(is_wanted).cloned().collect();
        if members.is_empty() {
            check_may_locate(caller.may_locate(group), group)?;
            return Err(not_found(format!("{group} is no group here, and in no partner's domain")));
        }
        Ok(members)
    }

    /// Adds the token for the partner of this domain, if the call goes to its server.
    pub fn sign_for_partner(&self, domain: &str, call: &mut Call) {
        if self
            .partner(domain)
            .is_some_and(|partner| partner.api_root.origin() == call.url.origin())
        {
            call.headers
                .extend(self.secrets.for_partner(domain).map(|token| (AUTHORIZATION, token)));
        }
    }

    /// Refuses a URI that would have the server call a third party on the caller's word.
    pub fn check_callback(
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

    /// A server for one simulated device on loopback.
    pub fn for_one_device(
        mc_service_id: &str,
        token: &str,
        reporting: Option<ConfigurationDocument>,
        fetch_history: bool,
    ) -> Self {
        let user = Arc::new(User { ids: vec![mc_service_id.into()], ..User::default() });
        let mut users = Users::default();
        users.add(&user).expect("the first id is free");
        Self {
            api_root: Url::parse("http://127.0.0.1:8480").expect("a URL"),
            follows_host_header: false,
            domain: None,
            reporting,
            fetch_history,
            checks_silent_devices: false,
            allow_plain_http: false,
            callback_hosts: Vec::new(),
            request_life: Self::DEFAULT_REQUEST_LIFE,
            retention: None,
            tiles: Tiles::default(),
            users,
            partners: Vec::new(),
            secrets: Arc::new(OneToken { token: token.into(), user }),
        }
    }
}

struct OneToken {
    token: String,
    user: Arc<User>,
}

impl Secrets for OneToken {
    fn caller(&self, token: &str) -> Option<Caller> {
        (token == self.token).then(|| Caller::User(self.user.clone()))
    }

    fn for_partner(&self, _: &str) -> Option<HeaderValue> {
        None
    }

    fn unguessable(&self) -> Option<String> {
        None
    }
}

/// The host of a SIP URI.
fn domain_of(id: &str) -> Option<&str> {
    id.rsplit_once('@')?.1.split([':', ';', '?', '>']).next()
}
