//! What the users of an issuer's token and the task that renews it tell each other.

use std::time::Duration;

use super::Token;
use super::schedule::Schedule;
use crate::support::net::Urgency;

/// The calls to the issuer that are under way.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Calling {
    No,
    /// None has spent anything, so another may start beside them.
    Repeatable,
    /// A refresh token has been sent. An issuer that sees one twice may revoke all, so no call follows.
    Refreshing {
        /// Whether a server has answered since, over the link that carried it.
        has_link_worked: bool,
    },
    /// A refresh token was sent into a silence that has ended with a new network. Its answer is
    /// still awaited, but is so unlikely that an alert may have the token sent again.
    CutOff,
}

pub(super) struct State {
    pub token: Option<Token>,
    pub schedule: Schedule,
    pub is_paused: bool,
    pub calling: Calling,
    /// When to start a call beside those that are under way.
    pub another_at: Option<Duration>,
    /// That of the next call.
    pub urgency: Urgency,
    pub calls_ended: u64,
    pub issuer_problem: Option<String>,
    pub file_problem: Option<String>,
    pub disk_problem: Option<String>,
}

impl State {
    pub fn new(retry_max: Duration) -> Self {
        Self {
            token: None,
            schedule: Schedule::new(retry_max),
            is_paused: false,
            calling: Calling::No,
            another_at: None,
            urgency: Urgency::Normal,
            calls_ended: 0,
            issuer_problem: None,
            file_problem: None,
            disk_problem: None,
        }
    }

    pub fn next_call_at(&self) -> Option<Duration> {
        match self.calling {
            _ if self.is_paused => None,
            Calling::No => Some(self.schedule.due_at()),
            Calling::Repeatable | Calling::CutOff => self.another_at,
            Calling::Refreshing { .. } => None,
        }
    }

    pub fn may_have_spent_token(&self) -> bool {
        matches!(self.calling, Calling::Refreshing { .. } | Calling::CutOff)
    }

    /// The token is refused, or there is none. Says whether a call will end soon enough to wait for.
    pub fn handle_demand(&mut self, now: Duration, urgency: Urgency) -> bool {
        if urgency == Urgency::Urgent {
            self.urgency = urgency;
        }
        match (self.calling, urgency) {
            (Calling::No, _) => self.schedule.handle_demand(now, urgency),
            (Calling::Repeatable | Calling::CutOff, Urgency::Urgent) => {
                self.another_at.get_or_insert(self.schedule.urgent_at(now));
            }
            _ => {}
        }
        self.calling != Calling::No || self.schedule.due_at() <= now || urgency == Urgency::Urgent
    }

    pub fn handle_answer(&mut self, is_accepted: bool) {
        self.set_has_link_worked(true);
        if is_accepted {
            self.schedule.handle_acceptance();
        }
    }

    pub fn handle_link_down(&mut self) {
        self.set_has_link_worked(false);
    }

    pub fn handle_new_network(&mut self, now: Duration) {
        self.schedule.begin_anew(now);
        match self.calling {
            Calling::Repeatable => self.another_at = Some(now),
            Calling::Refreshing { has_link_worked: false } => self.calling = Calling::CutOff,
            _ => {}
        }
        // An alert may be about to find its token expired.
        if self.next_call_at().is_some_and(|at| at <= now) {
            self.urgency = Urgency::Urgent;
        }
    }

    fn set_has_link_worked(&mut self, has_worked: bool) {
        if let Calling::Refreshing { has_link_worked } = &mut self.calling {
            *has_link_worked = has_worked;
        }
    }
}
