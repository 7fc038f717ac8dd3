//! What the link and the server are doing, and so what can be expected of the agent.

use std::time::Duration;

use crate::model::Event;
use crate::support::exchange;
use crate::tools::sim::message::{Content, Message, Topic};
use crate::tools::sim::network::{Condition, Quality};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

/// After `link-up` or a start, each step of a return may be refused or repeated.
const RETURN_WHEN_TOLD: Duration = Duration::from_secs(10);
/// Otherwise a try may hang, and be followed by the longest backoff.
const RETURN_UNTOLD: Duration = Duration::from_secs(80);
const MAX_ALERT_PAUSE: Duration = Duration::from_secs(10);
/// Below this the time that a message spends on the wire swamps a second.
const FAST_KBIT_PER_S: f64 = 64.0;

/// How things that were in the agent's way have changed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::tools::sim::chaos) enum Change {
    /// By `link-up` after `link-down`, or by a start.
    Told,
    Untold,
}

pub(in crate::tools::sim::chaos) struct Environment {
    pub quality: Quality,
    condition: Condition,
    is_told_down: bool,
    faults: Vec<ServerFault>,
    /// From then on the agent must be on network, if nothing is in its way.
    recovered_at: Duration,
    /// The end of the latest pause that the server asked for, as far as it binds an alert.
    pub alerts_paused_until: Duration,
    /// The pause that an answer on its way might ask for.
    pub pause_on_its_way: Duration,
    /// The end of a pause that the server asked of live reports, or of a step of a return.
    live_paused_until: Duration,
    /// The longest that an answer has taken. The agent spaces its tries by the link that it has seen.
    pub slowest_answer: Duration,
    /// Whether the server may have cancelled reporting, which holds alerts.
    pub may_be_cancelled: bool,
    /// What the protocol's handshakes may add to an alert just now.
    pub set_up: Duration,
}

impl Environment {
    pub fn new(quality: Quality) -> Self {
        Self {
            quality,
            condition: Condition::Up,
            is_told_down: false,
            faults: Vec::new(),
            recovered_at: Duration::ZERO,
            alerts_paused_until: Duration::ZERO,
            pause_on_its_way: Duration::ZERO,
            live_paused_until: Duration::ZERO,
            slowest_answer: Duration::ZERO,
            may_be_cancelled: false,
            set_up: Duration::ZERO,
        }
    }

    /// Whether a call of this kind would be carried and taken.
    pub fn takes(&self, kind: CallKind) -> bool {
        let Quality { request_loss, answer_loss, jitter, .. } = self.quality;
        let refuses = |fault: &ServerFault| {
            fault.kinds.contains(&kind)
                && matches!(fault.answer, WrongAnswer::Status { .. } | WrongAnswer::Close)
        };
        self.condition == Condition::Up
            && !self.is_told_down
            && (request_loss, answer_loss, jitter) == (0.0, 0.0, Duration::ZERO)
            && !self.faults.iter().any(refuses)
    }

    pub fn is_fast(&self) -> bool {
        self.quality.kbit_per_s >= FAST_KBIT_PER_S
    }

    pub fn takes_live_reports(&self) -> bool {
        self.takes(CallKind::Live) && self.is_fast()
    }

    pub fn may_send_live(&self, now: Duration) -> bool {
        now >= self.live_paused_until + RETURN_UNTOLD || self.live_paused_until.is_zero()
    }

    /// `None` where the agent may be either.
    pub fn is_on_network(&self, now: Duration) -> Option<bool> {
        match self.is_told_down {
            true => Some(false),
            false => (self.takes_live_reports() && now >= self.recovered_at).then_some(true),
        }
    }

    pub fn on_quality(&mut self, now: Duration, quality: Quality) -> Option<Change> {
        self.note_untold_recovery(now);
        self.quality = quality;
        Some(Change::Untold)
    }

    pub fn on_action(&mut self, now: Duration, action: &Action) -> Option<Change> {
        let is_told = match action {
            Action::Tell(Event::LinkUp) => self.is_told_down,
            Action::Restart | Action::PowerCut => true,
            Action::Tell(Event::LinkDown)
            | Action::Blackhole
            | Action::Restore
            | Action::ServerRefuses(_)
            | Action::ServerAccepts(_)
            | Action::RestartServer => false,
            _ => return None,
        };
        // A server that restarts drops the calls that it was answering.
        if matches!(action, Action::RestartServer) {
            self.recovered_at = self.recovered_at.max(now + RETURN_UNTOLD);
        }
        self.note_untold_recovery(now);
        match action {
            Action::Tell(Event::LinkDown) => {
                (self.condition, self.is_told_down) = (Condition::Down, true)
            }
            Action::Tell(Event::LinkUp) => {
                (self.condition, self.is_told_down) = (Condition::Up, false)
            }
            Action::Restart | Action::PowerCut => self.is_told_down = false,
            Action::Blackhole => self.condition = Condition::Silent,
            Action::Restore => self.condition = Condition::Up,
            Action::ServerRefuses(fault) => self.faults.push(fault.clone()),
            Action::ServerAccepts(kinds) => self.faults.retain(|fault| !fault.ends_with(kinds)),
            _ => {}
        }
        if is_told {
            self.recovered_at = self.recovered_at.max(now + RETURN_WHEN_TOLD);
        }
        Some(if is_told { Change::Told } else { Change::Untold })
    }

    pub fn on_arrival_at_agent(&mut self, now: Duration, message: &Message) {
        let Content::Response(response) = &message.content else { return };
        // A pause that is asked of the poll excuses nothing else.
        if message.topic == Topic::Poll {
            return;
        }
        let wait = exchange::header(response.headers(), &http::header::RETRY_AFTER)
            .filter(|_| [429, 503].contains(&response.status().as_u16()))
            .map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
        wait.into_iter().for_each(|wait| self.on_pause(now, wait));
    }

    /// The agent has been asked to wait.
    pub fn on_pause(&mut self, now: Duration, wait: Duration) {
        self.alerts_paused_until = self.alerts_paused_until.max(now + wait.min(MAX_ALERT_PAUSE));
        // A pause asked of another kind of call must not hold up live reports that flow.
        if self.is_on_network(now) != Some(true) {
            self.live_paused_until = self.live_paused_until.max(now + wait);
            self.recovered_at = self.recovered_at.max(now + wait + RETURN_UNTOLD);
        }
    }

    pub fn on_answered(&mut self, took: Duration) {
        self.slowest_answer = self.slowest_answer.max(took);
    }

    /// Called before each change: if something was in the way, this may be its end.
    fn note_untold_recovery(&mut self, now: Duration) {
        let pauses =
            self.faults.iter().filter(|it| it.kinds.contains(&CallKind::Alert)).map(|fault| {
                match fault.answer {
                    WrongAnswer::Status { retry_after, .. } => retry_after.unwrap_or_default(),
                    _ => Duration::ZERO,
                }
            });
        self.pause_on_its_way = pauses.max().unwrap_or_default().min(MAX_ALERT_PAUSE);
        if !self.takes_live_reports() && !self.is_told_down {
            self.recovered_at = self.recovered_at.max(now + RETURN_UNTOLD);
        }
    }
}
