//! Keeps the device registered with the server.

use std::time::Duration;

use http::header::LOCATION;
use tracing::info;
use url::Url;

use super::settings::below;
use super::wire::Granted;
use crate::agent::{Departure, Job, JobName, Registration};
use crate::model::Timestamp;
use crate::support::exchange::{self, Response};

const REGISTER: JobName = JobName { activity: "registering", problem: "the agent cannot register" };
pub(super) const ASKED_LIFETIME: Duration = Duration::from_secs(3600);
/// Assumed where no clock can be trusted to say what the server's `expTime` means.
const GUESSED_LIFETIME: Duration = Duration::from_secs(60);
/// By then nothing that the run before sent is still on its way.
const RENEWAL_AFTER_RESTART: Duration = Duration::from_secs(60);
const SHORTEST_RENEWAL: Duration = Duration::from_millis(250);

pub(super) struct RegistrationClient {
    /// The server's `/registrations`.
    collection: Url,
    registered: Option<Registered>,
    /// The resource of a registration under another client id, which is still to be deleted.
    replaced: Option<Url>,
    pub job: Job,
    /// A registration that the run before this one sent may still be on its way, and would replace ours.
    may_be_overtaken: bool,
}

struct Registered {
    /// `None` if the server gave no `Location`, so that renewing means registering again.
    resource: Option<Url>,
    lifetime: Duration,
    expires_at: Duration,
    /// The server may have the wrong address, or none, so nothing else is worth sending first.
    is_stale: bool,
    /// The link's generation when the server last confirmed it.
    confirmed_in: u64,
}

/// An answer to a registration or a renewal, and its circumstances.
pub(super) struct Answer<'a> {
    pub response: &'a Response,
    pub is_renewal: bool,
    pub departure: Departure,
    pub server_time: Option<Timestamp>,
}

impl RegistrationClient {
    pub fn new(collection: Url, retry_max: Duration, is_restart: bool) -> Self {
        let job = Job::new(REGISTER, retry_max);
        Self { collection, registered: None, replaced: None, job, may_be_overtaken: is_restart }
    }

    pub fn is_valid(&self, now: Duration) -> bool {
        self.unexpired(now).is_some_and(|registered| !registered.is_stale)
    }

    pub fn collection(&self) -> &Url {
        &self.collection
    }

    /// Where to send a renewal, unless a new registration is needed.
    pub fn resource(&self, now: Duration) -> Option<&Url> {
        self.unexpired(now)?.resource.as_ref()
    }

    /// Forgets the registration, and gives the resource to delete.
    pub fn end(&mut self) -> Option<Url> {
        self.registered.take()?.resource
    }

    /// Our address has changed, or the server answered as if it did not know us.
    pub fn mark_stale(&mut self) {
        if let Some(registered) = &mut self.registered {
            registered.is_stale = true;
            self.job.schedule(Duration::ZERO);
        }
    }

    /// The client id has changed to that of an earlier run, so a new registration is needed.
    pub fn replace(&mut self) {
        self.replaced = self.end().or(self.replaced.take());
        self.may_be_overtaken = true;
        self.job.schedule(Duration::ZERO);
    }

    /// The resource to delete once the new registration stands, unless the server has reused it.
    pub fn take_replaced(&mut self) -> Option<Url> {
        let registered = self.registered.as_ref()?;
        self.replaced.take().filter(|old| registered.resource.as_ref() != Some(old))
    }

    /// A server that restarted during the outage may have forgotten us, and only a renewal shows that.
    pub fn handle_return(&mut self, now: Duration, generation: u64) {
        if self.registered.as_ref().is_none_or(|it| it.confirmed_in != generation) {
            self.job.schedule(now);
        }
    }

    /// `None` for a refusal.
    pub fn handle_answer(&mut self, now: Duration, answer: &Answer) -> Option<Registration> {
        let Answer { response, is_renewal, departure, .. } = *answer;
        // A captive portal's 200 is no renewal.
        let is_json_or_empty = || {
            response.body().is_empty()
                || exchange::read_answer::<serde::de::IgnoredAny>(response).is_ok()
        };
        let registration = match (is_renewal, response.status().as_u16()) {
            (false, 201) => Registration::New { took: now.saturating_sub(departure.at) },
            (true, 200) if is_json_or_empty() => Registration::Renewed,
            (true, 204) => Registration::Renewed,
            (true, 403..=405 | 410) => {
                info!("the server has forgotten the registration");
                self.registered = None;
                self.job.schedule(now);
                return Some(Registration::Forgotten);
            }
            _ => return None,
        };
        self.confirm(now, answer);
        Some(registration)
    }

    pub fn lifetime(&self) -> Option<Duration> {
        self.registered.as_ref().map(|registered| registered.lifetime)
    }

    fn unexpired(&self, now: Duration) -> Option<&Registered> {
        self.registered.as_ref().filter(|registered| now < registered.expires_at)
    }

    fn confirm(&mut self, now: Duration, answer: &Answer) {
        let before = self.registered.take().filter(|_| answer.is_renewal);
        let granted = exchange::read_answer::<Granted>(answer.response).ok().map(|granted| {
            let lifetime = answer.server_time.map(|time| granted.expires.since(time));
            lifetime
                .filter(|lifetime| !lifetime.is_zero())
                .map_or(GUESSED_LIFETIME, |lifetime| lifetime.max(SHORTEST_RENEWAL * 2))
        });
        let lifetime =
            granted.or(before.as_ref().map(|before| before.lifetime)).unwrap_or(GUESSED_LIFETIME);
        self.registered = Some(Registered {
            resource: before.map_or_else(|| self.resource_in(answer.response), |it| it.resource),
            lifetime,
            expires_at: now + lifetime,
            is_stale: false,
            confirmed_in: answer.departure.generation,
        });
        let mut renewal = (lifetime.min(ASKED_LIFETIME) / 2).max(SHORTEST_RENEWAL);
        if std::mem::take(&mut self.may_be_overtaken) {
            renewal = renewal.min(RENEWAL_AFTER_RESTART);
        }
        self.job.succeed();
        self.job.unschedule();
        self.job.schedule(now + renewal);
    }

    /// A server behind a proxy may name itself by an address that the token must not go to.
    fn resource_in(&self, response: &Response) -> Option<Url> {
        let named = self.collection.join(exchange::header(response.headers(), &LOCATION)?).ok()?;
        if named.origin() == self.collection.origin() {
            return Some(named);
        }
        Some(below(&self.collection, &format!("/{}", named.path_segments()?.next_back()?)))
    }
}
