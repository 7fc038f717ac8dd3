//! What the link and the server are doing, and so what can be expected of the agent.

use std::time::Duration;

use crate::model::Event;
use crate::tools::sim::network::{Condition, Quality};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

/// After `link-up` or a start, each step of a return may be refused or repeated.
const RETURN_WHEN_TOLD: Duration = Duration::from_secs(10);
/// Otherwise a try may hang, and be followed by the longest backoff.
const RETURN_UNTOLD: Duration = Duration::from_secs(80);
/// Below this the time that a message spends on the wire swamps a second.
const FAST_KBIT_PER_S: f64 = 64.0;

/// What a change in the link or the server means for a try that is under way.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// The agent knows that it must begin anew: by `link-up` after `link-down`, or by a start.
    Announced,
    /// The try may be lost, and nobody tells the agent.
    Interruption,
    /// The link has lost a packet of the try.
    Loss,
    /// Nothing, unless this blocks the way or frees it.
    Other,
}

/// What a protocol needs before its server takes an alert on a new connection.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::tools::sim::chaos) struct Handshakes {
    pub round_trips: u32,
    pub refused_tries: u32,
    pub kbit: f64,
    /// Datagrams need no new connection, and are repeated on their transaction's own timers.
    pub is_datagram: bool,
    /// On any connection, this many requests may have to be answered before the one that is sure to alarm.
    pub requests_ahead: u32,
}

pub(in crate::tools::sim::chaos) struct Environment {
    pub quality: Quality,
    pub handshakes: Handshakes,
    /// How long the latest call took that was answered.
    pub latest_answer: Duration,
    /// Whether the server may have cancelled reporting, which holds alerts.
    pub may_be_cancelled: bool,
    condition: Condition,
    is_told_down: bool,
    faults: Vec<ServerFault>,
    /// From then on the agent must be on network, if nothing is in its way.
    recovered_at: Duration,
    /// When the agent must be back after a pause that was asked of live reports, or of a step of a return.
    live_paused_until: Duration,
}

impl Environment {
    pub fn new(quality: Quality, handshakes: Handshakes) -> Self {
        Self {
            quality,
            handshakes,
            latest_answer: Duration::ZERO,
            may_be_cancelled: false,
            condition: Condition::Up,
            is_told_down: false,
            faults: Vec::new(),
            recovered_at: Duration::ZERO,
            live_paused_until: Duration::ZERO,
        }
    }

    /// Whether a call of this kind would be taken, unless the link happens to lose it.
    pub fn takes(&self, kind: CallKind) -> bool {
        let refuses = |fault: &ServerFault| {
            fault.kinds.contains(&kind)
                && matches!(fault.answer, WrongAnswer::Status { .. } | WrongAnswer::Close)
        };
        self.condition == Condition::Up && !self.is_told_down && !self.faults.iter().any(refuses)
    }

    pub fn closes_idle_connections(&self) -> bool {
        self.faults.iter().any(|fault| fault.answer == WrongAnswer::CloseIdle)
    }

    pub fn is_fast(&self) -> bool {
        self.quality.kbit_per_s >= FAST_KBIT_PER_S
    }

    pub fn is_lossy(&self) -> bool {
        self.quality.request_loss > 0.0 || self.quality.answer_loss > 0.0
    }

    /// The longest that the link has, with jitter both ways.
    pub fn round_trip(&self) -> Duration {
        self.quality.round_trip + self.quality.jitter * 2
    }

    /// Whether the current location would get through, and nothing forbids it.
    pub fn may_send_live(&self, now: Duration) -> bool {
        self.takes_live_reports() && now >= self.live_paused_until && !self.may_be_cancelled
    }

    /// `None` where the agent may be either.
    pub fn is_on_network(&self, now: Duration) -> Option<bool> {
        match self.is_told_down {
            true => Some(false),
            false => (self.takes_live_reports() && now >= self.recovered_at).then_some(true),
        }
    }

    pub(super) fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.note_untold_recovery(now);
        self.quality = quality;
    }

    pub(super) fn on_action(&mut self, now: Duration, action: &Action) -> Option<Change> {
        let change = match action {
            Action::Tell(Event::LinkUp) if self.is_told_down => Change::Announced,
            Action::Restart | Action::PowerCut => Change::Announced,
            // A server that restarts drops the calls that it was answering.
            Action::RestartServer => Change::Interruption,
            Action::Tell(Event::LinkUp | Event::LinkDown)
            | Action::Blackhole
            | Action::Restore
            | Action::ServerRefuses(_)
            | Action::ServerAccepts(_) => Change::Other,
            _ => return None,
        };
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
        match change {
            Change::Announced => self.expect_return_by(now + RETURN_WHEN_TOLD),
            Change::Interruption => self.expect_return_by(now + RETURN_UNTOLD),
            Change::Loss | Change::Other => {}
        }
        Some(change)
    }

    pub(super) fn on_answer(&mut self, now: Duration, took: Duration, pause: Option<Duration>) {
        self.latest_answer = took;
        // A pause asked of another kind of call must not hold up live reports that flow.
        if let Some(pause) = pause.filter(|_| self.is_on_network(now) != Some(true)) {
            self.live_paused_until = self.live_paused_until.max(now + pause + RETURN_UNTOLD);
            self.expect_return_by(self.live_paused_until);
        }
    }

    /// On a lossy or jittery link a live report may time out, and the agent is then off network.
    fn takes_live_reports(&self) -> bool {
        let is_steady = !self.is_lossy() && self.quality.jitter.is_zero();
        self.takes(CallKind::Live) && self.is_fast() && is_steady
    }

    fn expect_return_by(&mut self, at: Duration) {
        self.recovered_at = self.recovered_at.max(at);
    }

    /// Called before each change: if something was in the way, this may be its end.
    fn note_untold_recovery(&mut self, now: Duration) {
        if !self.takes_live_reports() && !self.is_told_down {
            self.expect_return_by(now + RETURN_UNTOLD);
        }
    }
}
