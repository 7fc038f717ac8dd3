//! Requests across MC systems (TS 23.280 clause 10.9.3.10.2). This server asks the partner's as a
//! requester would, and passes its notifications on.

use std::time::Duration;

use http::header::{AUTHORIZATION, LOCATION};
use http::{Method, StatusCode};
use tracing::warn;

use super::access::{forbidden, not_found};
use super::calls::{Purpose, describe};
use super::order::{Kind, Order, Remote, Stage};
use super::route::{RELAY_PATH, read_page};
use super::{Server, Settings};
use crate::protocol::http::wire::information::{INFORMATION_API, Notification};
use crate::support::exchange::{self, Call, CallError, Outcome, Request, Response};
use crate::support::json::check_id;
use crate::support::problem::Problem;

const PARTNER_TIMEOUT: Duration = Duration::from_secs(8);
/// Past this, a partner must wait for the requester to catch up.
const MAX_RELAYED_AHEAD: u64 = 256;

impl Settings {
    /// Adds the token for the partner of this domain, if the call goes to its server.
    pub(super) fn sign_for_partner(&self, domain: &str, call: &mut Call) {
        if self
            .partner(domain)
            .is_some_and(|partner| partner.api_root.origin() == call.url.origin())
        {
            call.headers
                .extend(self.secrets.for_partner(domain).map(|token| (AUTHORIZATION, token)));
        }
    }
}

impl Server {
    /// A subscription that is being updated keeps what it has at the partner.
    pub(super) fn remote_for(
        &self,
        domain: &str,
        updates: Option<&String>,
    ) -> Result<Remote, Problem> {
        let mut old =
            updates.and_then(|id| self.state.orders.get(id)).into_iter().flat_map(|o| &o.remotes);
        if let Some(kept) = old.find(|remote| remote.domain == domain && remote.id.is_some()) {
            return Ok(Remote { is_accepted: false, ..kept.clone() });
        }
        let secret = self.settings.secrets.unguessable().ok_or_else(|| {
            Problem::new(StatusCode::NOT_IMPLEMENTED, "this server cannot call partners")
        })?;
        Ok(Remote {
            domain: domain.into(),
            secret,
            id: None,
            is_accepted: false,
            is_done: false,
            relayed: 0,
        })
    }

    pub(super) fn forward(&mut self, id: &str, order: &Order) {
        for remote in &order.remotes {
            let mut asked = order.asked.clone();
            asked.retain_targets(|id| {
                self.partner_for(id).is_some_and(|p| p.domain == remote.domain)
            });
            let root = self.settings.api_root.as_str().trim_end_matches('/');
            asked.notification_uri = format!("{root}{RELAY_PATH}/{}", remote.secret);
            asked.ext.request_id = None;
            let method = if remote.id.is_some() { Method::PUT } else { Method::POST };
            if let Some(call) = self.call_to(remote, order.kind, method) {
                self.gate.let_in(&remote.secret);
                let purpose = Purpose::Forward(id.into(), order.kind, remote.clone());
                self.calls.start(call.with_json(&asked), purpose);
            }
        }
    }

    /// It carries our token, so it goes to the configured API root, whatever `Location` said.
    fn call_to(&mut self, remote: &Remote, kind: Kind, method: Method) -> Option<Call> {
        let mut url = self.settings.partner(&remote.domain)?.api_root.clone();
        let collection = if kind == Kind::Subscription { "subscriptions" } else { "requests" };
        let mut path =
            format!("{}{INFORMATION_API}/{collection}", url.path().trim_end_matches('/'));
        path.extend(remote.id.iter().map(|id| format!("/{id}")));
        url.set_path(&path);
        let mut call = self.calls.prepare(method, url, PARTNER_TIMEOUT);
        self.settings.sign_for_partner(&remote.domain, &mut call);
        Some(call)
    }

    pub(super) fn deletion(&mut self, remote: &Remote, kind: Kind) -> Option<Call> {
        remote.id.as_ref()?;
        self.call_to(remote, kind, Method::DELETE).map(Call::following_redirects)
    }

    /// Tried once: what the partner keeps expires, or ends at its next notification.
    pub(super) fn withdraw(&mut self, remote: &Remote, kind: Kind) {
        let is_it = |other: &Remote| other.secret == remote.secret;
        if self.state.orders.iter().any(|(_, order)| order.remotes.iter().any(is_it)) {
            return;
        }
        self.gate.shut_out(&remote.secret);
        if !remote.is_done
            && let Some(mut call) = self.deletion(remote, kind)
        {
            // Nobody has cancelled, so the device is left alone.
            call.url.set_query((kind != Kind::Subscription).then_some("from=lms"));
            self.calls.start(call, Purpose::Withdraw);
        }
    }

    pub(super) fn forward_ended(
        &mut self,
        id: &String,
        kind: Kind,
        mut sent: Remote,
        outcome: &Outcome,
    ) {
        let is_update = sent.id.is_some();
        let accepted = outcome.as_ref().ok().filter(|r| {
            r.status() == StatusCode::CREATED || (is_update && r.status().is_success())
        });
        sent.id = sent.id.or(accepted.and_then(id_in_location));
        let Some(order) = self.state.orders.get_mut(id) else { return self.withdraw(&sent, kind) };
        if accepted.is_none() {
            let problem = refusal(&sent.domain, outcome);
            warn!("a request of {} failed: {}", order.owner, problem.detail);
            self.answers.extend(order.held_answer.take().map(|held| (held.ticket, problem.into())));
            return self.remove_order(id);
        }
        for remote in order.remotes.iter_mut().filter(|remote| remote.secret == sent.secret) {
            (remote.id, remote.is_accepted) = (sent.id.clone(), true);
        }
        self.open_if_accepted(id);
    }

    /// Takes a partner's notification. The secret in the URI is all the credential that it needs.
    pub(super) fn relay(&mut self, secret: &str, request: &Request) -> Result<Response, Problem> {
        let notification: Notification = read_page(request)?;
        let mut named = notification.locations.iter().flat_map(|location| &location.mc_service_ids);
        if named.any(|id| self.is_local(id)) {
            return Err(forbidden(
                "mcUEResponseList: a partner cannot report a user of this system",
            ));
        }
        let is_it = |remote: &Remote| remote.secret == secret;
        let holders = self.state.orders.iter().filter(|(_, order)| order.remotes.iter().any(is_it));
        let id = holders
            .min_by_key(|(_, order)| order.stage == Stage::Forwarding)
            .map(|(id, _)| id.clone());
        let order = id.as_ref().and_then(|id| self.state.orders.get_mut(id));
        let (id, order) = id.zip(order).ok_or_else(|| not_found("nobody waits for this"))?;
        if order.updates.is_some() || order.queued - order.delivered >= MAX_RELAYED_AHEAD {
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "the requester is behind"));
        }
        let Notification { locations, ext, .. } = notification;
        let remote =
            order.remotes.iter_mut().find(|remote| is_it(remote)).expect("it was found by this");
        let is_repeat = ext.number.is_some_and(|number| number <= remote.relayed);
        if !is_repeat && !remote.is_done && order.stage != Stage::Closed {
            remote.relayed = ext.number.unwrap_or(remote.relayed);
            // Without the extension, only a location or a status is known to come whole.
            remote.is_done =
                order.kind != Kind::Subscription && ext.last.unwrap_or(order.kind != Kind::History);
            order.incomplete = order.incomplete.take().or(ext.incomplete);
            self.queue(&id, locations);
        }
        Ok(exchange::empty_response(StatusCode::NO_CONTENT))
    }
}

fn id_in_location(response: &Response) -> Option<String> {
    let id = exchange::header(response.headers(), &LOCATION)?
        .trim_end_matches('/')
        .rsplit('/')
        .next()?;
    let is_plain = id.contains(|c: char| c.is_ascii_alphanumeric()) && !id.contains(['\\', '%']);
    (is_plain && check_id("", id).is_ok()).then(|| id.into())
}

/// The partner's own verdict is passed on. Any other failure is between the two servers.
fn refusal(domain: &str, outcome: &Outcome) -> Problem {
    use StatusCode as S;
    let (status, verb) = match outcome.as_ref().map(Response::status) {
        Ok(status @ (S::BAD_REQUEST | S::FORBIDDEN | S::NOT_FOUND)) => (status, "answered"),
        Ok(_) => (S::BAD_GATEWAY, "answered"),
        Err(CallError::Timeout) => (S::GATEWAY_TIMEOUT, "cannot be reached:"),
        Err(_) => (S::BAD_GATEWAY, "cannot be reached:"),
    };
    Problem::new(status, format!("the partner system {domain} {verb} {}", describe(outcome)))
}
