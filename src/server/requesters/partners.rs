//! Requests across MC systems (TS 23.280 clause 10.9.3.10.2). This server asks the partner's as a
//! requester would, and passes its notifications on.

use std::collections::BTreeMap;
use std::time::Duration;

use http::header::LOCATION;
use http::{Method, StatusCode};

use super::notifications;
use super::request::{Forwarded, Kind, Request, Stage};
use super::requests::Requests;
use crate::protocol::http::wire::information::{Cancellation, INFORMATION_API, Notification};
use crate::server::common::Context;
use crate::server::common::access::{forbidden, not_found};
use crate::server::common::incoming::read_page;
use crate::server::common::outgoing::{Schemas, describe};
use crate::support::exchange::{self, Call, CallError, CallId, Outcome, Response};
use crate::support::json::check_id;
use crate::support::problem::Problem;

/// Where partners send notifications, each request under a secret of its own.
pub(crate) const RELAY_PATH: &str = "/notifications";
const REQUEST_SCHEMAS: Schemas = ["ClientOriginatingLocationRequest"; 2];
const SUBSCRIPTION_SCHEMAS: Schemas = ["LocationSubscriptionRequest"; 2];
const PARTNER_TIMEOUT: Duration = Duration::from_secs(8);
/// Past this, a partner must wait for the requester to catch up.
const MAX_RELAYED_AHEAD: u64 = 256;

/// A partner's answer to a request that was forwarded.
pub(crate) struct Reply {
    /// This server's id for the request.
    pub id: String,
    pub kind: Kind,
    pub sent: Forwarded,
    pub refusal: Option<Problem>,
}

/// The forwarded requests that partners have yet to answer.
#[derive(Default)]
pub(crate) struct Forwarder {
    in_flight: BTreeMap<CallId, (String, Kind, Forwarded)>,
}

impl Forwarder {
    pub fn forward(&mut self, cx: &mut Context, id: &str, request: &Request) {
        for forwarded in &request.forwarded {
            let mut asked = request.asked.clone();
            asked.retain_targets(|id| {
                cx.settings.partner_for(id).is_some_and(|p| p.domain == forwarded.domain)
            });
            let root = cx.settings.api_root.as_str().trim_end_matches('/');
            asked.notification_uri = format!("{root}{RELAY_PATH}/{}", forwarded.secret);
            asked.ext.request_id = None;
            let method = if forwarded.id.is_some() { Method::PUT } else { Method::POST };
            if let Some(call) = call_to(cx, forwarded, request.kind, method) {
                cx.relay_secrets.insert(&forwarded.secret);
                let schemas = if request.kind == Kind::Subscription {
                    SUBSCRIPTION_SCHEMAS
                } else {
                    REQUEST_SCHEMAS
                };
                let call = cx.outgoing.start(call.with_json(&asked), schemas, &forwarded.secret);
                self.in_flight.insert(call, (id.into(), request.kind, forwarded.clone()));
            }
        }
    }

    /// `None` if the call did not forward a request.
    pub fn handle_outcome(&mut self, call: CallId, outcome: &Outcome) -> Option<Reply> {
        let (id, kind, mut sent) = self.in_flight.remove(&call)?;
        let is_update = sent.id.is_some();
        let accepted = outcome.as_ref().ok().filter(|r| {
            r.status() == StatusCode::CREATED || (is_update && r.status().is_success())
        });
        sent.id = sent.id.or(accepted.and_then(id_in_location));
        let refusal = accepted.is_none().then(|| refusal(&sent.domain, outcome));
        Some(Reply { id, kind, sent, refusal })
    }
}

/// What to forward to a partner. A subscription that is being `updated` keeps what it has there.
pub(crate) fn prepare(
    cx: &Context,
    domain: &str,
    updated: Option<&Request>,
) -> Result<Forwarded, Problem> {
    let mut old = updated.into_iter().flat_map(|request| &request.forwarded);
    if let Some(kept) = old.find(|forwarded| forwarded.domain == domain && forwarded.id.is_some()) {
        return Ok(Forwarded { is_accepted: false, ..kept.clone() });
    }
    let secret = cx.settings.secrets.unguessable().ok_or_else(|| {
        Problem::new(StatusCode::NOT_IMPLEMENTED, "this server cannot call partners")
    })?;
    Ok(Forwarded {
        domain: domain.into(),
        secret,
        id: None,
        is_accepted: false,
        is_done: false,
        relayed: 0,
    })
}

/// The call carries this server's token, so it goes to the configured API root, whatever
/// `Location` said.
fn call_to(cx: &mut Context, forwarded: &Forwarded, kind: Kind, method: Method) -> Option<Call> {
    let mut url = cx.settings.partner(&forwarded.domain)?.api_root.clone();
    let collection = if kind == Kind::Subscription { "subscriptions" } else { "requests" };
    let mut path = format!("{}{INFORMATION_API}/{collection}", url.path().trim_end_matches('/'));
    path.extend(forwarded.id.iter().map(|id| format!("/{id}")));
    url.set_path(&path);
    let mut call = cx.outgoing.prepare(method, url, PARTNER_TIMEOUT);
    cx.settings.sign_for_partner(&forwarded.domain, &mut call);
    Some(call)
}

/// `None` if the partner has given no id to delete.
fn delete(
    cx: &mut Context,
    forwarded: &Forwarded,
    kind: Kind,
    from: Option<Cancellation>,
) -> Option<CallId> {
    forwarded.id.as_ref()?;
    let mut call = call_to(cx, forwarded, kind, Method::DELETE)?.following_redirects();
    call.url.set_query(from.map(|from| format!("from={from}")).as_deref());
    Some(cx.outgoing.start(call, REQUEST_SCHEMAS, ""))
}

/// Passes a requester's cancel on, if the partner can be called.
pub(crate) fn cancel_at_partner(
    cx: &mut Context,
    forwarded: &Forwarded,
    from: Cancellation,
) -> Option<CallId> {
    delete(cx, forwarded, Kind::History, Some(from))
}

/// Ends what a partner serves, unless a request still uses it. The call is tried only once: what
/// the partner keeps expires, or ends at its next notification.
pub(crate) fn withdraw(cx: &mut Context, requests: &Requests, forwarded: &Forwarded, kind: Kind) {
    let is_it = |other: &Forwarded| other.secret == forwarded.secret;
    if requests.iter().any(|(_, request)| request.forwarded.iter().any(is_it)) {
        return;
    }
    cx.relay_secrets.remove(&forwarded.secret);
    if !forwarded.is_done {
        // Nobody has cancelled, so the device is left alone.
        delete(cx, forwarded, kind, (kind != Kind::Subscription).then_some(Cancellation::Lms));
    }
}

/// Takes a partner's notification. The secret in the URI is all the credential that it needs.
pub(crate) fn relay(
    cx: &mut Context,
    requests: &mut Requests,
    secret: &str,
    message: &exchange::Request,
) -> Result<Response, Problem> {
    let notification: Notification = read_page(message)?;
    let mut named = notification.locations.iter().flat_map(|location| &location.mc_service_ids);
    if named.any(|id| cx.settings.is_local(id)) {
        return Err(forbidden("mcUEResponseList: a partner cannot report a user of this system"));
    }
    let is_it = |forwarded: &Forwarded| forwarded.secret == secret;
    let holders = requests.iter().filter(|(_, request)| request.forwarded.iter().any(is_it));
    let id = holders
        .min_by_key(|(_, request)| request.stage == Stage::Forwarding)
        .map(|(id, _)| id.clone());
    let request = id.as_ref().and_then(|id| requests.get_mut(id));
    let (id, request) = id.zip(request).ok_or_else(|| not_found("nobody waits for this"))?;
    if request.updates.is_some() || request.queued - request.delivered >= MAX_RELAYED_AHEAD {
        return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "the requester is behind"));
    }
    let Notification { locations, ext, .. } = notification;
    let forwarded = request
        .forwarded
        .iter_mut()
        .find(|forwarded| is_it(forwarded))
        .expect("it was found by this");
    let is_repeat = ext.number.is_some_and(|number| number <= forwarded.relayed);
    if !is_repeat && !forwarded.is_done && request.stage != Stage::Closed {
        forwarded.relayed = ext.number.unwrap_or(forwarded.relayed);
        // Without the extension, only a location or a status is known to come whole.
        forwarded.is_done =
            request.kind != Kind::Subscription && ext.last.unwrap_or(request.kind != Kind::History);
        request.incomplete = request.incomplete.take().or(ext.incomplete);
        notifications::queue(cx, &id, request, locations);
    }
    Ok(exchange::empty_response(StatusCode::NO_CONTENT))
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
