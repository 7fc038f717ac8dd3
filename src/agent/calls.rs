//! Which call goes out next, and what its outcome means for the link.

use std::fmt;
use std::time::Duration;

use http::{Method, StatusCode};
use tracing::info;
use url::Url;

use super::history::SentPage;
use super::outbox::{Lane, Outbox};
use super::{Agent, Now};
use crate::model::{Recorded, TriggerKind};
use crate::protocol::http::wire::location::UeLocation;
use crate::support::exchange::{self, Call, CallError, CallId, Outcome, Response};
use crate::support::problem::Problem;

/// One wrong header must not silence a device for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// A receiver that is running gives a fix within this.
const FIRST_FIX_PATIENCE: Duration = Duration::from_millis(1500);
/// A try that has hung this long is given up for a new one when a callback arrives.
const PATIENCE_WITH_A_TRY: Duration = Duration::from_secs(2);

/// Each has at most one call in flight, and none waits for another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Job {
    Live(Lane),
    Status,
    Register,
    Fetch,
    Page,
}

pub(super) enum Purpose {
    Live(Recorded),
    Status { announced: u64 },
    Registration { is_renewal: bool, root: Url },
    Fetch,
    Page(SentPage),
}

pub(super) struct InFlight {
    job: Job,
    pub purpose: Purpose,
    sent_at: Duration,
    era: u64,
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Live(_) => "sending a report",
            Self::Status => "sending the status",
            Self::Register => "registering",
            Self::Fetch => "fetching the configuration",
            Self::Page => "sending history",
        })
    }
}

impl Agent {
    /// The next request to send. The caller adds the `Authorization` header.
    pub fn poll_call(&mut self, now: Now) -> Option<Call> {
        self.start_automatic_upload(now);
        let (_, job) = self.jobs().find(|(due, _)| *due <= now.uptime)?;
        // Off network, a registration that has run out comes before the status.
        let job = if self.link.is_on() || self.registrar.is_registered(now.uptime) {
            job
        } else {
            Job::Register
        };
        let (call, purpose) = match job {
            Job::Live(lane) => self.live_call(lane)?,
            Job::Status => self.status_call(now),
            Job::Register => self.registration_call(now),
            Job::Fetch => self.fetch_call(),
            Job::Page => self.page_call(now)?,
        };
        self.in_flight
            .insert(call.id, InFlight { job, purpose, sent_at: now.uptime, era: self.link.era() });
        Some(call)
    }

    /// Takes the answer to a call, or the reason why there is none.
    pub fn handle_outcome(
        &mut self,
        now: Now,
        id: CallId,
        outcome: Result<http::Response<Vec<u8>>, CallError>,
    ) {
        let Some(InFlight { job, purpose, sent_at, era }) = self.in_flight.remove(&id) else {
            return;
        };
        let (took, is_current) = (now.uptime.saturating_sub(sent_at), era == self.link.era());
        let is_created =
            outcome.as_ref().is_ok_and(|response| response.status() == StatusCode::CREATED);
        if let Ok(response) = &outcome {
            self.registrar.note_response(now.uptime, response);
            self.history.note_response(response);
        }
        if is_created && job != Job::Page {
            self.history.page_size.small_call_took(took, !self.link.is_on());
        }
        match purpose {
            Purpose::Page(sent) => self.page_ended(now, sent, took, &outcome, is_current),
            // However late it comes, an acknowledgement is one.
            Purpose::Live(recorded) if is_created => {
                self.delivered_live += 1;
                self.link.report_acknowledged();
                self.ledger.acknowledge(now.uptime, vec![recorded]);
            }
            _ if !is_current => {}
            Purpose::Status { announced } if is_created => self.status_acknowledged(now, announced),
            Purpose::Live(_) | Purpose::Status { .. } => self.call_failed(now, job, &outcome),
            Purpose::Registration { is_renewal, root } => {
                self.registration_ended(now, is_renewal, &root, &outcome)
            }
            Purpose::Fetch => self.fetch_ended(now, &outcome),
        }
    }

    pub(super) fn next_call_at(&self) -> Option<Duration> {
        self.jobs().map(|(due, _)| due).min()
    }

    /// The jobs that are not in flight, most important first, each with the time it is due.
    fn jobs(&self) -> impl Iterator<Item = (Duration, Job)> {
        let live = |lane| (self.outbox.has(lane).then_some(Duration::ZERO), Job::Live(lane));
        let on_network = [
            live(Lane::EmergencyEvents),
            live(Lane::Ordinary),
            (self.link.announce_at.filter(|_| !self.history.is_running()), Job::Status),
            (self.history.next_page_at(), Job::Page),
            (self.registrar.fetch_at().filter(|_| !self.history.is_urgent()), Job::Fetch),
            // After a return, the renewal keeps out of the way of the configuration.
            (
                self.registrar.renewal_at().filter(|_| !self.registrar.awaits_configuration()),
                Job::Register,
            ),
        ];
        let on_network = on_network
            .into_iter()
            .filter(|(_, job)| self.link.is_on() && self.current_call(*job).is_none());
        let is_trying =
            self.current_call(Job::Status).or(self.current_call(Job::Register)).is_some();
        let retry_at = self.link.retry_at().filter(|_| !is_trying);
        let off_network = (retry_at.map(|at| at.max(self.first_fix_awaited_until())), Job::Status);
        on_network.chain([off_network]).filter_map(|(due, job)| Some((due?, job)))
    }

    /// The status after a start should say where the device is, so it waits a moment for the receiver.
    fn first_fix_awaited_until(&self) -> Duration {
        let is_next = self.link.is_starting() && self.registrar.is_registered(self.opened_at);
        let can_wait = self.situation.fix().is_none() && !self.outbox.has(Lane::EmergencyEvents);
        if is_next && can_wait { self.opened_at + FIRST_FIX_PATIENCE } else { Duration::ZERO }
    }

    fn current_call(&self, job: Job) -> Option<&InFlight> {
        self.in_flight.values().find(|call| call.job == job && call.era == self.link.era())
    }

    /// Forgets a fetch in flight; it is still due, so another follows.
    pub(super) fn refetch_if_fetching(&mut self) {
        self.in_flight.retain(|_, call| call.job != Job::Fetch);
    }

    pub(super) fn call(&mut self, method: Method, url: Url) -> Call {
        self.calls_made += 1;
        // On a link that only just carries a status, a page or any two calls at once need longer.
        let round_trip = self.history.page_size.round_trip().filter(|_| self.link.is_on());
        let timeout = self.settings.timeout.max(round_trip.unwrap_or_default() * 3);
        Call::new(CallId(self.calls_made), method, url, timeout)
    }

    pub(super) fn publication(&mut self, message: UeLocation) -> Call {
        self.call(Method::POST, self.settings.resource("/locationreports"))
            .with_json(&self.finish(message))
    }

    fn live_call(&mut self, lane: Lane) -> Option<(Call, Purpose)> {
        let waiting = self.outbox.pop(lane)?;
        let recorded = self.ledger.live(waiting.id)?.clone();
        let message = self.report_message(&recorded, waiting.answering.as_deref());
        Some((self.publication(message), Purpose::Live(recorded)))
    }

    fn status_call(&mut self, now: Now) -> (Call, Purpose) {
        self.link.announce_at = None;
        let message = self.location_message(now, Some(TriggerKind::Reconnected), None, false);
        let message = self.with_status(now, message);
        let announced =
            message.location_history_status.as_ref().map_or(0, |status| status.stored_reports);
        (self.publication(message), Purpose::Status { announced })
    }

    fn status_acknowledged(&mut self, now: Now, announced: u64) {
        if !self.link.is_on() {
            self.come_on(now);
        }
        info!("told the server of {announced} stored reports");
        // Reports stored while the status was on its way are left behind by a server that heard of
        // none, or that has asked already.
        let has_asked_too_soon =
            self.history.asked_early_at.take().is_some_and(|made| made < self.ledger.created());
        if (announced == 0 || has_asked_too_soon) && self.ledger.tally().offered > 0 {
            self.link.announce_at = Some(now.uptime);
        }
        self.history.wants_upload = true;
        self.start_urgent_transfer(now);
    }

    pub(super) fn come_on(&mut self, now: Now) {
        self.link.come_on(now.uptime);
        self.registrar.came_on(now.uptime, self.link.era());
    }

    /// A callback shows that the network is back. The try in flight may be what the server is
    /// answering, so it is given up only if it has hung for longer than this link needs.
    pub(super) fn server_called(&mut self, now: Now) {
        let patience =
            PATIENCE_WITH_A_TRY.max(self.history.page_size.round_trip().unwrap_or_default() * 3);
        let trying = self.current_call(Job::Status).or(self.current_call(Job::Register));
        if self.link.is_off() && trying.is_some_and(|call| now.uptime > call.sent_at + patience) {
            self.link.abandon_calls();
        }
        self.link.hurry(now.uptime);
    }

    pub(super) fn call_failed(&mut self, now: Now, job: Job, outcome: &Outcome) {
        let (cause, retry_after) = match outcome {
            Err(error) => (error.to_string(), None),
            Ok(response) => {
                if [StatusCode::FORBIDDEN, StatusCode::NOT_FOUND, StatusCode::GONE]
                    .contains(&response.status())
                {
                    self.registrar.mark_stale();
                }
                (describe_refusal(response), self.retry_after(now, response))
            }
        };
        self.lose_link(now, format!("{job} failed: {cause}"), retry_after);
    }

    pub(super) fn retry_after(&self, now: Now, response: &Response) -> Option<Duration> {
        let time = self.server_time(now).unwrap_or(now.system_time);
        exchange::retry_after(response.headers(), time).map(|wait| wait.min(MAX_RETRY_AFTER))
    }

    pub(super) fn lose_link(&mut self, now: Now, reason: String, retry_after: Option<Duration>) {
        self.link.fail(now.uptime, reason, retry_after);
        self.stop_sending(now);
    }

    pub(super) fn stop_sending(&mut self, now: Now) {
        self.outbox = Outbox::default();
        self.ledger.make_all_history(now.uptime);
        self.history.end_transfers();
    }
}

fn describe_refusal(response: &Response) -> String {
    let hint = match response.status() {
        StatusCode::UNAUTHORIZED => "; it does not accept the token",
        status if status.is_success() || status.is_redirection() => {
            ", which is no acknowledgement; is there a captive portal?"
        }
        _ => "",
    };
    format!("the server answered {}{hint}", Problem::describe(response))
}
