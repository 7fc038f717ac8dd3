//! Whether the server is in reach, and the steps of a return to the network.
//! `docs/development/architecture.md` has the diagram.

use std::time::Duration;

use tracing::{debug, info, warn};

use crate::agent::job::{FIRST_RETRY, Failure, wait_after_refusals};
use crate::support::backoff::Backoff;

/// A step that has hung this long is given up for a new try when the server makes contact.
const HUNG_AFTER: Duration = Duration::from_secs(2);
const SLOW_ROUND_TRIP: Duration = Duration::from_secs(1);
/// After this long on network, a refusal is a new one.
const RECOVERED_AFTER: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, PartialEq)]
enum State {
    /// The server has yet to answer or fail. The on-network criteria hold, and reports wait.
    Starting(Step),
    /// Live reports flow, but the configuration may have changed and has yet to be confirmed.
    Configuring,
    OnNetwork,
    OffNetwork(Outage, Step),
    /// Told that there is no network, or stopped: nothing is sent.
    Down(Outage),
}

/// How far a try to get on network has come.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Step {
    Waiting {
        until: Duration,
    },
    /// The adapter is registering.
    Registering {
        since: Duration,
    },
    /// The step before has been answered, if only with a refusal.
    Ready {
        at: Duration,
    },
    /// The status, or the location alone, is on its way. The acknowledgement is the return.
    Announcing {
        since: Duration,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(in crate::agent) struct Outage {
    pub since: Duration,
    pub reason: String,
}

/// When a message left, and in which generation of the link.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Departure {
    pub at: Duration,
    pub generation: u64,
}

/// How fast the link has shown itself to be. All are zero until something has been answered.
#[derive(Debug, Clone, Copy)]
pub(super) struct Timing {
    pub round_trip: Duration,
    /// How long the latest answer took, which is the first to show that a slow link has recovered.
    pub latest_answer: Duration,
    /// The quickest of the last few answers. A lost packet slows one answer, and a slow link all.
    pub quickest_lately: Duration,
}

/// What the server made of the adapter's registration.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Registration {
    /// The server did not know the device before. `took` is the exchange's round trip.
    New {
        took: Duration,
    },
    Renewed,
    /// The server has forgotten the device, and the adapter registers anew.
    Forgotten,
}

impl Timing {
    pub fn quickest(self) -> Duration {
        self.round_trip.min(self.latest_answer)
    }
}

pub(crate) struct Link {
    state: State,
    generation: u64,
    backoff: Backoff,
    retry_max: Duration,
    /// Since when every loss of the link has been a refusal.
    refused_since: Option<Duration>,
    /// Whether the backoff has reached `retry_max` by refusals. Each refused step then costs a wait.
    is_refused_for_good: bool,
    came_on_at: Duration,
    jitter: fastrand::Rng,
    /// The end of a pause that the server asked for, which only an acknowledged alert shortens.
    not_before: Duration,
    /// Whether the link was last lost to such a pause, which is then likely to be about all messages.
    is_server_busy: bool,
    has_given_up_a_step: bool,
    /// Whether the server has made contact since the link last failed.
    has_heard_server: bool,
    round_trip: Option<Duration>,
    /// How long the last few answers took, the latest first.
    answer_times: [Duration; 3],
    /// When the latest message left that the server has answered.
    answered: Option<Duration>,
}

impl Link {
    pub(super) fn new(retry_max: Duration, seed: u64) -> Self {
        Self {
            state: State::Starting(Step::Waiting { until: Duration::ZERO }),
            generation: 0,
            backoff: Backoff::new(FIRST_RETRY, retry_max),
            retry_max,
            refused_since: None,
            is_refused_for_good: false,
            came_on_at: Duration::ZERO,
            jitter: fastrand::Rng::with_seed(seed),
            not_before: Duration::ZERO,
            is_server_busy: false,
            has_given_up_a_step: false,
            has_heard_server: false,
            round_trip: None,
            answer_times: Default::default(),
            answered: None,
        }
    }

    pub fn is_starting(&self) -> bool {
        matches!(self.state, State::Starting(_))
    }

    pub fn is_configuring(&self) -> bool {
        self.state == State::Configuring
    }

    pub fn is_on(&self) -> bool {
        matches!(self.state, State::Configuring | State::OnNetwork)
    }

    pub fn is_off(&self) -> bool {
        self.outage().is_some()
    }

    pub fn is_down(&self) -> bool {
        matches!(self.state, State::Down(_))
    }

    /// Grows whenever the link is lost or a try is given up. A message of an earlier generation can
    /// still be acknowledged, but its failure says nothing about the link as it is now.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn departure(&self, now: Duration) -> Departure {
        Departure { at: now, generation: self.generation }
    }

    pub fn is_current(&self, departure: Departure) -> bool {
        departure.generation == self.generation
    }

    /// The quickest small exchange since the link came back.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// Whether the link has no room for a spare handshake beside an alert.
    pub fn is_slow(&self) -> bool {
        self.round_trip >= Some(SLOW_ROUND_TRIP)
    }

    pub(super) fn timing(&self) -> Timing {
        Timing {
            round_trip: self.round_trip.unwrap_or_default(),
            latest_answer: self.answer_times[0],
            quickest_lately: (self.answer_times.into_iter().filter(|it| !it.is_zero()).min())
                .unwrap_or_default(),
        }
    }

    /// How long a message may take, where the settings allow `usual`.
    pub fn timeout(&self, usual: Duration) -> Duration {
        match self.state {
            // On a link that only just carries a status, a page or any two messages at once need longer.
            _ if self.is_on() => usual.max(self.round_trip.unwrap_or_default() * 3),
            // The link works, and the try to return shares it with the answer to the server.
            State::OffNetwork(..) if self.has_heard_server => usual * 3,
            _ => usual,
        }
    }

    /// When the next try to get on network begins.
    pub fn retry_at(&self) -> Option<Duration> {
        let Step::Waiting { until } = self.step()? else { return None };
        Some(until.max(self.not_before))
    }

    /// When the status is due, unless the adapter begins to register first.
    pub(super) fn announcement_at(&self) -> Option<Duration> {
        let (Step::Waiting { until: at } | Step::Ready { at }) = self.step()? else { return None };
        Some(at.max(self.not_before))
    }

    pub(super) fn is_trying_to_return(&self) -> bool {
        matches!(
            self.state,
            State::OffNetwork(_, Step::Registering { .. } | Step::Announcing { .. })
        )
    }

    pub(in crate::agent) fn outage(&self) -> Option<&Outage> {
        match &self.state {
            State::OffNetwork(outage, _) | State::Down(outage) => Some(outage),
            State::Starting(_) | State::Configuring | State::OnNetwork => None,
        }
    }

    pub(in crate::agent) fn begin_registering(&mut self, now: Duration) {
        self.set_step(Step::Registering { since: now });
    }

    pub(super) fn step_succeeded(&mut self, now: Duration) {
        self.set_step(Step::Ready { at: now });
    }

    /// A pause asked of this step holds for the next only if live reports were asked to pause too.
    pub(super) fn step_refused(&mut self, now: Duration, retry_after: Option<Duration>) {
        if let Some(pause) = retry_after.filter(|_| self.is_server_busy) {
            self.not_before = now + pause;
        }
        let wait =
            if self.is_refused_for_good { self.wait_after_refusal(now) } else { Duration::ZERO };
        self.set_step(Step::Ready { at: now + wait });
    }

    pub(super) fn repeat_step(&mut self, now: Duration) {
        match self.step() {
            Some(Step::Registering { .. }) => self.set_step(Step::Waiting { until: now }),
            Some(Step::Announcing { .. }) => self.set_step(Step::Ready { at: now }),
            _ => {}
        }
    }

    pub(super) fn begin_announcing(&mut self, now: Duration) {
        self.set_step(Step::Announcing { since: now });
    }

    pub(super) fn come_on(&mut self, now: Duration) {
        match self.outage() {
            Some(outage) => {
                info!("on network after {} s", now.saturating_sub(outage.since).as_secs());
            }
            None => info!("on network"),
        }
        (self.state, self.is_server_busy, self.came_on_at) = (State::Configuring, false, now);
    }

    pub(in crate::agent) fn configuration_settled(&mut self) {
        if self.is_configuring() {
            self.state = State::OnNetwork;
        }
    }

    pub(super) fn fail(
        &mut self,
        now: Duration,
        Failure { reason, is_refusal, retry_after }: Failure,
    ) {
        let has_recovered = self.is_on() && now > self.came_on_at + RECOVERED_AFTER;
        let since = self.refused_since.filter(|_| !has_recovered);
        let backoff = self.backoff.next_wait();
        self.is_refused_for_good = is_refusal && since.is_some() && backoff >= self.retry_max;
        self.refused_since = is_refusal.then(|| since.unwrap_or(now));
        // A fleet that lost the network together must not return in step.
        let wait = match self.is_refused_for_good {
            true => self.wait_after_refusal(now),
            false => backoff.mul_f64(0.5 + self.jitter.f64() / 2.0),
        };
        self.not_before = self.not_before.max(now + retry_after.unwrap_or_default());
        self.is_server_busy = retry_after.is_some();
        self.state =
            State::OffNetwork(self.leave(now, reason), Step::Waiting { until: now + wait });
    }

    pub(super) fn go_down(&mut self, now: Duration) {
        let reason = "a link-down event says that there is no network";
        self.state = State::Down(self.leave(now, reason.into()));
    }

    /// Stops all messages at shutdown, without logging a lost link.
    pub(super) fn close(&mut self, now: Duration) {
        self.generation += 1;
        self.state = State::Down(Outage { since: now, reason: "the agent has stopped".into() });
    }

    /// Something says that the network is back: ends `go_down`, and tries at once.
    pub(super) fn go_up(&mut self, now: Duration) {
        if let Some(&Outage { since, .. }) = self.outage() {
            let reason = "the network is back, and the server has yet to answer".into();
            (self.generation, self.is_refused_for_good) = (self.generation + 1, false);
            self.state = State::OffNetwork(Outage { since, reason }, Step::Waiting { until: now });
        }
    }

    /// Cuts the backoff short.
    pub(super) fn retry_now(&mut self, now: Duration) {
        match self.step() {
            Some(Step::Waiting { .. }) => self.set_step(Step::Waiting { until: now }),
            Some(Step::Ready { .. }) => self.set_step(Step::Ready { at: now }),
            _ => {}
        }
    }

    /// The step in flight may be what the server is reacting to, so it is given up only if it has
    /// hung for longer than this link needs. That is done once between failures: on a link that has
    /// just become slow, the server's reaction to each new try would otherwise end that try too.
    pub(in crate::agent) fn server_contact(&mut self, now: Duration) {
        self.has_heard_server = true;
        let hung_after = HUNG_AFTER.max(self.round_trip.unwrap_or_default() * 3);
        if let State::OffNetwork(_, Step::Registering { since } | Step::Announcing { since }) =
            self.state
            && now > since + hung_after
            && !std::mem::replace(&mut self.has_given_up_a_step, true)
        {
            self.generation += 1;
            self.set_step(Step::Waiting { until: now });
        }
        self.retry_now(now);
    }

    /// Nothing else resets the backoff: a server may take a status and still fail every report.
    pub(super) fn report_acknowledged(&mut self) {
        self.backoff.reset();
        (self.refused_since, self.is_refused_for_good) = (None, false);
    }

    pub(super) fn end_pause(&mut self) {
        (self.not_before, self.is_server_busy) = (Duration::ZERO, false);
    }

    pub(in crate::agent) fn note_answer(&mut self, now: Duration, departure: Departure) {
        self.note_answer_time(now.saturating_sub(departure.at));
        self.answered = self.answered.max(Some(departure.at));
    }

    /// Whether a later message has been answered, so that the link is not to blame for this one.
    pub(super) fn has_answered_since(&self, departure: Departure) -> bool {
        self.answered > Some(departure.at)
    }

    pub(in crate::agent) fn note_round_trip(&mut self, took: Duration) {
        if took != self.answer_times[0] {
            self.note_answer_time(took);
        }
        let known = self.round_trip.filter(|_| self.is_on());
        self.round_trip = Some(known.map_or(took, |known| known.min(took)));
    }

    fn note_answer_time(&mut self, took: Duration) {
        self.answer_times.rotate_right(1);
        self.answer_times[0] = took;
    }

    /// The wait after one more refusal by a server that has long refused everything.
    fn wait_after_refusal(&mut self, now: Duration) -> Duration {
        let refused_for = now - self.refused_since.unwrap_or(now);
        wait_after_refusals(refused_for, self.retry_max).mul_f64(1.0 + self.jitter.f64() / 4.0)
    }

    fn step(&self) -> Option<Step> {
        match self.state {
            State::Starting(step) | State::OffNetwork(_, step) => Some(step),
            State::Configuring | State::OnNetwork | State::Down(_) => None,
        }
    }

    fn set_step(&mut self, next: Step) {
        if let State::Starting(step) | State::OffNetwork(_, step) = &mut self.state {
            *step = next;
        }
    }

    fn leave(&mut self, now: Duration, reason: String) -> Outage {
        match self.outage() {
            Some(outage) if outage.reason == reason => debug!("still off network: {reason}"),
            _ => warn!("off network: {reason}"),
        }
        self.generation += 1;
        (self.has_given_up_a_step, self.has_heard_server) = (false, false);
        Outage { since: self.outage().map_or(now, |outage| outage.since), reason }
    }
}
