//! Who is calling, and what they may do. Whatever no rule allows is refused.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, StatusCode};
use url::Url;

use crate::model::{IdentityKey, is_same_identity};
use crate::support::exchange;
use crate::support::problem::Problem;

#[derive(Debug, Default)]
pub(crate) struct User {
    /// Never empty.
    pub ids: Vec<String>,
    pub groups: Vec<String>,
    pub may_locate: Vec<String>,
    /// The user's devices register, but are never called.
    pub is_behind_nat: bool,
}

impl User {
    /// The id that the store knows the user by.
    pub fn name(&self) -> &String {
        &self.ids[0]
    }
}

/// A partner MC system.
#[derive(Debug)]
pub(crate) struct Partner {
    pub domain: String,
    pub api_root: Url,
    pub may_locate: Vec<String>,
}

/// Finds a user by any of their ids.
#[derive(Clone, Default)]
pub(crate) struct Users {
    as_written: BTreeMap<String, Arc<User>>,
    /// For an id in another spelling. Of two users whose ids differ only so, it finds the first.
    by_identity: BTreeMap<IdentityKey, Arc<User>>,
}

impl Users {
    /// Fails with an id that is taken.
    pub fn add(&mut self, user: &Arc<User>) -> Result<(), String> {
        for id in &user.ids {
            self.by_identity.entry(id.as_str().into()).or_insert_with(|| user.clone());
        }
        let taken =
            user.ids.iter().find(|&id| self.as_written.insert(id.clone(), user.clone()).is_some());
        taken.cloned().map_or(Ok(()), Err)
    }

    pub fn get(&self, id: &str) -> Option<&Arc<User>> {
        self.as_written.get(id).or_else(|| self.by_identity.get(&id.into()))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<User>> {
        self.as_written.iter().filter(|(id, user)| *id == user.name()).map(|(_, user)| user)
    }
}

/// Tokens and random secrets, which the driver supplies because the core has no files or entropy.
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
    pub fn of(headers: &HeaderMap, secrets: &dyn Secrets) -> Result<Self, Problem> {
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

    pub fn user(&self) -> Result<&Arc<User>, Problem> {
        match self {
            Self::User(user) => Ok(user),
            Self::Partner(_) => Err(forbidden("a partner may only request and subscribe")),
        }
    }

    /// `id` is that of a user, a group or a functional alias.
    pub fn may_locate(&self, id: &str) -> bool {
        let allowed = match self {
            Self::User(user) => &user.may_locate,
            Self::Partner(partner) => &partner.may_locate,
        };
        allowed.iter().any(|allowed| allowed == "*" || is_same_identity(allowed, id))
    }

    pub fn may_locate_user(&self, user: &User) -> bool {
        user.ids.iter().chain(&user.groups).any(|id| self.may_locate(id))
    }
}

pub(crate) fn forbidden(detail: impl fmt::Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, detail)
}

pub(crate) fn not_found(detail: impl fmt::Display) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, detail)
}

pub(crate) fn check_may_locate(is_allowed: bool, id: &str) -> Result<(), Problem> {
    if is_allowed { Ok(()) } else { Err(forbidden(format!("this caller may not locate {id}"))) }
}

/// The secrets in the URIs at which partners may send notifications now. Clones share one set.
#[derive(Clone, Default)]
pub(crate) struct RelaySecrets(Arc<Mutex<HashSet<String>>>);

impl RelaySecrets {
    pub fn contains(&self, secret: &str) -> bool {
        self.lock().contains(secret)
    }

    pub fn insert(&self, secret: &str) {
        self.lock().insert(secret.into());
    }

    pub fn remove(&self, secret: &str) {
        self.lock().remove(secret);
    }

    fn lock(&self) -> MutexGuard<'_, HashSet<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
