//! What the operator has decided.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use url::Url;

use super::{CallbackHost, Caller, Secrets};
use crate::protocol::http::wire::ConfigurationDocument;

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
    pub allow_plain_http: bool,
    /// What may be called besides a caller's own address.
    pub callback_hosts: Vec<CallbackHost>,
    pub request_life: Duration,
    /// `None` keeps reports for ever.
    pub retention: Option<Duration>,
    pub users: Users,
    pub partners: Vec<Arc<Partner>>,
    pub secrets: Arc<dyn Secrets>,
}

#[derive(Debug, Default)]
pub(crate) struct User {
    /// Never empty.
    pub ids: Vec<String>,
    pub groups: Vec<String>,
    pub may_locate: Vec<String>,
    /// Its devices register, but are never called.
    pub is_behind_nat: bool,
}

impl User {
    /// The id that the store knows the user by.
    pub fn name(&self) -> &String {
        &self.ids[0]
    }
}

#[derive(Debug)]
pub(crate) struct Partner {
    pub domain: String,
    pub api_root: Url,
    pub may_locate: Vec<String>,
}

/// Finds a user by any of their ids.
#[derive(Clone, Default)]
pub(crate) struct Users(BTreeMap<String, Arc<User>>);

impl Users {
    /// Fails with an id that is taken.
    pub fn add(&mut self, user: &Arc<User>) -> Result<(), String> {
        let taken = user.ids.iter().find(|&id| self.0.insert(id.clone(), user.clone()).is_some());
        taken.cloned().map_or(Ok(()), Err)
    }

    pub fn get(&self, id: &str) -> Option<&Arc<User>> {
        self.0.get(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<User>> {
        self.0.iter().filter(|(id, user)| *id == user.name()).map(|(_, user)| user)
    }
}

impl Settings {
    pub const DEFAULT_REQUEST_LIFE: Duration = Duration::from_secs(3600);

    pub(super) fn partner(&self, domain: &str) -> Option<&Arc<Partner>> {
        self.partners.iter().find(|partner| partner.domain == domain)
    }

    pub(super) fn caller_named(&self, name: &str) -> Option<Caller> {
        let user = self.users.get(name).cloned().map(Caller::User);
        user.or_else(|| self.partner(name).cloned().map(Caller::Partner))
    }

    /// A server for one simulated device on loopback.
    pub fn for_one_device(
        mc_service_id: &str,
        token: &str,
        reporting: Option<ConfigurationDocument>,
        fetch_history: bool,
    ) -> Self {
        let user = Arc::new(User { ids: vec![mc_service_id.into()], ..User::default() });
        Self {
            api_root: Url::parse("http://127.0.0.1:8480").expect("a URL"),
            follows_host_header: false,
            domain: None,
            reporting,
            fetch_history,
            allow_plain_http: false,
            callback_hosts: Vec::new(),
            request_life: Self::DEFAULT_REQUEST_LIFE,
            retention: None,
            users: Users([(mc_service_id.into(), user.clone())].into()),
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
