//! Live reports that wait for their turn on the link.

use std::collections::VecDeque;
use std::time::Duration;

use crate::model::{Items, Recorded, ReportId, Request};

/// Past either of these the link cannot keep up, and the server would only fall further behind.
const MAX_WAITING: usize = 5000;
const MAX_WAIT: Duration = Duration::from_secs(30);

/// The request that a message answers.
#[derive(Debug, Clone, Default)]
pub(super) struct Answering {
    pub request_id: Option<String>,
    pub requesting_user: Option<String>,
    pub alias: Option<String>,
    pub items: Option<Items>,
}

impl From<&Request> for Answering {
    fn from(request: &Request) -> Self {
        Self {
            request_id: request.id.clone(),
            requesting_user: request.requesting_user.clone(),
            alias: request.requested_alias.clone(),
            items: request.items,
        }
    }
}

/// Each lane has one call in flight, so that its reports arrive in order.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Lane {
    EmergencyEvents,
    Ordinary,
}

pub(super) struct Waiting {
    pub id: ReportId,
    pub answering: Option<Box<Answering>>,
    since: Duration,
}

#[derive(Default)]
pub(super) struct Outbox([VecDeque<Waiting>; 2]);

impl Outbox {
    pub fn push(&mut self, now: Duration, recorded: &Recorded, answering: Option<Answering>) {
        let lane = if recorded.report.is_emergency_event() {
            Lane::EmergencyEvents
        } else {
            Lane::Ordinary
        };
        self.0[lane as usize].push_back(Waiting {
            id: recorded.id,
            answering: answering.map(Box::new),
            since: now,
        });
    }

    pub fn has(&self, lane: Lane) -> bool {
        !self.0[lane as usize].is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(VecDeque::is_empty)
    }

    pub fn pop(&mut self, lane: Lane) -> Option<Waiting> {
        self.0[lane as usize].pop_front()
    }

    /// Takes all but the newest out of a lane that has fallen too far behind.
    pub fn shed(&mut self, now: Duration) -> Vec<ReportId> {
        let is_behind = |lane: &&mut VecDeque<Waiting>| {
            lane.len() > MAX_WAITING
                || lane.front().is_some_and(|oldest| now > oldest.since + MAX_WAIT)
        };
        let lanes = self.0.iter_mut().filter(is_behind);
        lanes.flat_map(|lane| lane.drain(..lane.len() - 1)).map(|waiting| waiting.id).collect()
    }
}
