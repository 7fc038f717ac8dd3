//! Sends notifications from the outbox, one at a time for each request.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Method, StatusCode};
use tracing::warn;
use url::Url;

use super::request::Stage;
use super::requests::Requests;
use crate::server::common::Context;
use crate::server::common::outgoing::{describe, is_refusal};
use crate::support::exchange::{CallId, Outcome};

const NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Notifier {
    /// The request's id, and the notification's number.
    in_flight: BTreeMap<CallId, (String, u64)>,
}

impl Notifier {
    pub fn send_due(&mut self, cx: &mut Context, requests: &mut Requests) {
        let unsent = requests.ids_where(|request| {
            request.stage != Stage::Forwarding
                && !request.is_polled
                && request.delivered < request.queued
                && request.retry.call.is_none()
        });
        for id in unsent {
            self.send_next(cx, requests, id);
        }
    }

    fn send_next(&mut self, cx: &mut Context, requests: &mut Requests, id: String) -> Option<()> {
        let request = requests.get(&id).filter(|request| cx.is_due(request.retry.not_before))?;
        let number = request.delivered + 1;
        let body = cx.store.notification(&id, number)?;
        let url = Url::parse(&request.asked.notification_uri).ok()?;
        let mut call =
            cx.outgoing.prepare(Method::POST, url, NOTIFICATION_TIMEOUT).with_json(&body);
        cx.settings.sign_for_partner(&request.owner, &mut call);
        let call =
            cx.outgoing.start_callback(call.following_redirects(), ["LocationNotification"; 2]);
        requests.get_mut(&id)?.retry.call = Some(call);
        self.in_flight.insert(call, (id, number));
        Some(())
    }

    /// Returns the id of a request whose requester takes no more notifications.
    pub fn handle_outcome(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        call: CallId,
        outcome: &Outcome,
    ) -> Option<String> {
        let (id, number) = self.in_flight.remove(&call)?;
        let request = requests.get_mut(&id)?;
        request.retry.call = None;
        if request.is_polled {
            return None;
        }
        let status = outcome.as_ref().ok().map(http::Response::status);
        if matches!(status, Some(StatusCode::NOT_FOUND | StatusCode::GONE)) {
            warn!("{} no longer takes notifications ({id})", request.owner);
            return Some(id);
        }
        if is_refusal(outcome) {
            warn!("{} refused a notification ({id}): {}", request.owner, describe(outcome));
            request.incomplete.get_or_insert_with(|| format!("notification {number} was refused"));
        } else if !status.is_some_and(|status| status.is_success()) {
            if request.retry.back_off(cx.now, outcome) {
                warn!("cannot notify {} ({id}): {}", request.owner, describe(outcome));
            }
            return None;
        }
        request.note_delivered(cx, &id, number);
        None
    }
}
