//! The long poll (extension): takes the server's calls where no callback can reach the device.
//!
//! One poll is open at a time. Its answer may bring a call, and every poll after that carries the
//! answer to the call until the server has taken it. A poll that fails says nothing about the link.
//! It is followed by one that the server answers at once, which shows whether polls work at all.

use std::time::Duration;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::{Method, StatusCode};
use serde::de::IgnoredAny;
use tracing::{debug, info, warn};
use url::Url;

use super::wire::poll::{self, CONFIGURATION, LONGEST_WAIT, Query, REQUEST};
use crate::support::backoff::Backoff;
use crate::support::exchange::{self, Call, CallId, Outcome, Request, Response, Traffic};
use crate::support::problem::Problem;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
/// As many calls a second as the callbacks take.
const SPACING: Duration = Duration::from_millis(5);
/// Also the wait of a poll that carries an answer, so that a lost answer is soon sent again.
const SHORTEST_WAIT: Duration = Duration::from_secs(5);
/// How long a shortened wait holds before twice as much is tried.
const WAIT_GROWS_AFTER: Duration = Duration::from_secs(1800);
/// What one byte of an answer may take, which is 2 kbit/s.
const SLOWEST_BYTE: Duration = Duration::from_millis(4);
/// An answer with a first page of history may be this long and still share the reports' connection.
/// That is half a second at 64 kbit/s.
const MAX_SHARED_BYTES: usize = 4000;

/// A call that has come down the poll. It is served like a callback, and needs [`PollClient::answer`].
pub(super) struct Delivered {
    pub name: String,
    pub callback: &'static str,
    pub request: Request,
}

/// What the adapter must do about a poll's outcome.
pub(super) enum Next {
    Nothing,
    Serve(Box<Delivered>),
    /// The server does not know the poll, so it may have forgotten the registration.
    Renew,
}

#[derive(Clone, Copy)]
struct Open {
    id: CallId,
    sent_at: Duration,
    wait: Duration,
    /// A later poll is due, though this one's answer counts until that has left.
    is_doubted: bool,
}

enum Health {
    Working,
    /// One poll has failed. If it had been held, for this long.
    Checking {
        lost_after: Option<Duration>,
    },
    Failing {
        cause: String,
        is_unknown: bool,
    },
}

struct Answer {
    call: String,
    response: Response,
    is_taken: bool,
}

pub(super) struct PollClient {
    /// `None` unless the server offers a poll.
    url: Option<Url>,
    made: u64,
    open: Option<Open>,
    health: Health,
    /// To the latest call.
    answer: Option<Answer>,
    /// How long a poll is held. It is shortened where a NAT or a proxy ends idle connections early.
    wait: Duration,
    wait_grows_at: Duration,
    not_before: Duration,
    backoff: Backoff,
    /// Whether the poll before was held or brought a call, so that one failure needs no pause.
    was_useful: bool,
    jitter: fastrand::Rng,
}

impl PollClient {
    pub fn new(retry_max: Duration, seed: u64) -> Self {
        Self {
            url: None,
            made: 0,
            open: None,
            health: Health::Working,
            answer: None,
            wait: LONGEST_WAIT,
            wait_grows_at: Duration::ZERO,
            not_before: Duration::ZERO,
            backoff: Backoff::new(FIRST_RETRY, retry_max),
            was_useful: false,
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn set_offer(&mut self, url: Option<Url>) {
        if self.url != url {
            (self.url, self.answer) = (url, None);
            self.replace();
            // The backoff stays, as a server may forget every registration at once.
            self.health = Health::Working;
        }
    }

    /// The open poll's outcome will be ignored.
    pub fn stop(&mut self) {
        (self.url, self.open) = (None, None);
    }

    fn is_offered(&self) -> bool {
        self.url.is_some()
    }

    /// Why the server cannot reach the device by poll, if it cannot.
    pub fn obstacle(&self) -> Option<String> {
        match self.is_offered() {
            true => self.failure().map(|cause| format!("the poll fails: {cause}")),
            false => Some("the server offers no poll".into()),
        }
    }

    pub fn is_working(&self) -> bool {
        self.is_offered() && self.failure().is_none()
    }

    fn failure(&self) -> Option<&str> {
        if let Health::Failing { cause, .. } = &self.health { Some(cause) } else { None }
    }

    /// Whether the server has yet to take the answer to its call.
    fn owes_answer(&self) -> bool {
        self.answer.as_ref().is_some_and(|answer| !answer.is_taken)
    }

    /// Whether it only waits for the server's next call.
    pub fn is_idle(&self) -> bool {
        !self.is_offered() || (matches!(self.health, Health::Working) && !self.owes_answer())
    }

    pub fn is_open(&self, id: CallId) -> bool {
        self.open.is_some_and(|open| open.id == id)
    }

    /// The network has changed under the open poll, which may be dead and would not show it.
    pub fn replace(&mut self) {
        self.open.iter_mut().for_each(|open| open.is_doubted = true);
    }

    /// The network is back, so the failures before count for nothing.
    pub fn handle_return(&mut self) {
        self.replace();
        (self.health, self.not_before) = (Health::Working, Duration::ZERO);
    }

    /// The server has acknowledged an alert, and a dispatcher may be about to ask for more.
    pub fn end_pause(&mut self) {
        self.not_before = Duration::ZERO;
    }

    pub fn due_at(&self) -> Option<Duration> {
        (self.is_offered() && self.open.is_none_or(|open| open.is_doubted))
            .then_some(self.not_before)
    }

    /// `make` gives a call with the usual timeout.
    pub fn poll_call(
        &mut self,
        now: Duration,
        make: impl FnOnce(Method, Url) -> Call,
    ) -> Option<Call> {
        let url = self.url.as_ref().filter(|_| self.due_at().is_some_and(|at| at <= now))?;
        if self.wait < LONGEST_WAIT && now >= self.wait_grows_at {
            (self.wait, self.wait_grows_at) =
                (LONGEST_WAIT.min(self.wait * 2), now + WAIT_GROWS_AFTER);
        }
        let answer = self.answer.as_ref().filter(|answer| !answer.is_taken);
        let wait = match (&self.health, answer) {
            (Health::Working, None) => self.wait,
            (Health::Working, Some(_)) => SHORTEST_WAIT,
            _ => Duration::ZERO,
        };
        self.made += 1;
        let answers = answer.map(|answer| (answer.call.clone(), answer.response.status()));
        let url = Query { number: self.made, wait, answers }.added_to(url);
        let mut call = make(if answer.is_some() { Method::POST } else { Method::GET }, url);
        if let Some(Answer { response, .. }) = answer {
            call.headers.clone_from(response.headers());
            call.body.clone_from(response.body());
            // Some proxies refuse a POST without a length.
            call.headers.extend(call.body.is_empty().then(|| (CONTENT_LENGTH, 0.into())));
        }
        call.needs_new_connection |= matches!(self.health, Health::Checking { .. });
        call.traffic =
            if call.body.len() > MAX_SHARED_BYTES { Traffic::Bulk } else { Traffic::Held };
        call.timeout += wait + SLOWEST_BYTE * call.body.len() as u32;
        self.open = Some(Open { id: call.id, sent_at: now, wait, is_doubted: false });
        self.not_before = now + SPACING;
        Some(call)
    }

    /// Takes the outcome of the open poll. `retry_after` is the pause that it asks for.
    pub fn handle_outcome(
        &mut self,
        now: Duration,
        outcome: Outcome,
        retry_after: Option<Duration>,
    ) -> Next {
        let Some(open) = self.open.take() else { return Next::Nothing };
        let status = outcome.as_ref().ok().map(Response::status);
        let took = now.saturating_sub(open.sent_at);
        let was_held = !open.wait.is_zero() && took >= SHORTEST_WAIT / 2;
        let was_useful = std::mem::take(&mut self.was_useful);
        let delivered = match read(outcome) {
            Ok(delivered) => delivered,
            Err(cause) => {
                // Only an idle poll says anything about how long a connection may be idle.
                let is_idle = was_held && !open.is_doubted && !self.owes_answer();
                let lost_after = is_idle.then_some(took.min(open.wait));
                if !(was_held || was_useful) || retry_after.is_some() {
                    self.back_off(now, retry_after);
                }
                return self.fail(cause, status, lost_after);
            }
        };
        self.succeed(now);
        // A call that comes again has been acted on, and gets the same answer.
        let name = delivered.as_ref().map(|delivered| &delivered.name);
        let is_repeat = self.answer.as_mut().is_some_and(|answer| {
            answer.is_taken = name != Some(&answer.call);
            !answer.is_taken
        });
        let delivered = delivered.filter(|_| !is_repeat);
        if was_held || delivered.is_some() {
            self.backoff.reset();
            self.was_useful = true;
        } else if is_repeat || !open.wait.is_zero() {
            self.back_off(now, None);
        }
        delivered.map_or(Next::Nothing, |delivered| Next::Serve(delivered.into()))
    }

    pub fn answer(&mut self, call: String, response: Response) {
        self.answer = Some(Answer { call, response, is_taken: false });
    }

    fn succeed(&mut self, now: Duration) {
        match std::mem::replace(&mut self.health, Health::Working) {
            // The network works, so something on the way has dropped the poll for being idle.
            Health::Checking { lost_after: Some(held) } => {
                self.wait = SHORTEST_WAIT.max(Duration::from_secs(held.as_secs() / 2));
                self.wait_grows_at = now + WAIT_GROWS_AFTER;
                info!(
                    "a poll was dropped on the way, so the next are held for {} s",
                    self.wait.as_secs()
                );
            }
            Health::Failing { .. } => info!("the poll works again"),
            _ => {}
        }
    }

    fn fail(
        &mut self,
        cause: String,
        status: Option<StatusCode>,
        lost_after: Option<Duration>,
    ) -> Next {
        if let Some(
            refusal @ (StatusCode::BAD_REQUEST
            | StatusCode::PAYLOAD_TOO_LARGE
            | StatusCode::UNSUPPORTED_MEDIA_TYPE),
        ) = status
        {
            self.give_up_answer(refusal);
        }
        let is_unknown = matches!(status, Some(StatusCode::NOT_FOUND | StatusCode::GONE));
        let was_unknown = matches!(self.health, Health::Failing { is_unknown: true, .. });
        if matches!(self.health, Health::Working) && !is_unknown {
            debug!("a poll failed: {cause}");
            self.health = Health::Checking { lost_after };
            return Next::Nothing;
        }
        if self.failure() != Some(&cause) {
            warn!("the poll fails: {cause}");
        }
        self.health = Health::Failing { cause, is_unknown };
        if is_unknown && !was_unknown { Next::Renew } else { Next::Nothing }
    }

    /// An answer that never gets through would block every later call, so the server is told only
    /// that it was refused.
    fn give_up_answer(&mut self, refusal: StatusCode) {
        if let Some(answer) = self.answer.as_mut().filter(|answer| !answer.is_taken) {
            answer.is_taken = answer.response.body().is_empty();
            answer.response = exchange::empty_response(refusal);
        }
    }

    fn back_off(&mut self, now: Duration, retry_after: Option<Duration>) {
        // A fleet whose server restarts must not poll in step.
        let wait = self.backoff.next_wait().mul_f64(0.5 + self.jitter.f64() / 2.0);
        self.not_before = now + wait.max(retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER));
    }
}

impl Delivered {
    /// Lets the answer be gzipped, as the header of a callback would.
    pub fn accept_gzip(&mut self, is_accepted: bool) {
        let accepted = is_accepted.then_some((ACCEPT_ENCODING, exchange::GZIP));
        self.request.headers_mut().extend(accepted);
    }
}

/// The call in a poll's answer, if there is one, or else why it is no such answer.
fn read(outcome: Outcome) -> Result<Option<Delivered>, String> {
    let response = outcome.map_err(|error| error.to_string())?;
    match response.status() {
        StatusCode::NO_CONTENT => return Ok(None),
        StatusCode::OK => {}
        _ => return Err(format!("the server answered {}", Problem::describe(&response))),
    }
    let header = |name| exchange::header(response.headers(), &name);
    let name = header(poll::CALL)
        .filter(|name| poll::is_name(name))
        .ok_or("its answer has no valid Poll-Call header; is there a captive portal?")?
        .to_owned();
    let callback = [CONFIGURATION, REQUEST]
        .into_iter()
        .find(|known| header(poll::CALLBACK) == Some(known))
        .ok_or("the Poll-Callback header of its answer is neither configuration nor request")?;
    // A body that broke off on the way must not be refused as if the server had written it so.
    if let Err(problem) = exchange::read_answer::<IgnoredAny>(&response)
        && problem.status != StatusCode::PAYLOAD_TOO_LARGE
    {
        return Err(format!("its answer cannot be read: {}", problem.detail));
    }
    let (head, body) = response.into_parts();
    let mut request = Request::new(body);
    for name in [CONTENT_TYPE, CONTENT_ENCODING] {
        request.headers_mut().extend(head.headers.get(&name).map(|value| (name, value.clone())));
    }
    Ok(Some(Delivered { name, callback, request }))
}
