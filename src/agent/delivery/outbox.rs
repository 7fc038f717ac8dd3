//! Live reports that wait for their turn on the link.

use std::collections::VecDeque;
use std::time::Duration;

use crate::model::{ReplyTo, ReportId};

/// Past either of these the link cannot keep up, and the server would only fall further behind.
const MAX_WAITING: usize = 5000;
const MAX_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Waiting {
    pub id: ReportId,
    pub reply_to: Option<Box<ReplyTo>>,
    since: Duration,
}

#[derive(Default)]
pub(super) struct Outbox(VecDeque<Waiting>);

impl Outbox {
    pub fn push(&mut self, now: Duration, id: ReportId, reply_to: Option<ReplyTo>) {
        self.0.push_back(Waiting { id, reply_to: reply_to.map(Box::new), since: now });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn pop(&mut self) -> Option<Waiting> {
        self.0.pop_front()
    }

    /// Takes out all but the newest, if they have fallen too far behind.
    pub fn shed(&mut self, now: Duration) -> Vec<ReportId> {
        let is_behind = self.0.len() > MAX_WAITING
            || self.0.front().is_some_and(|oldest| now > oldest.since + MAX_WAIT);
        let older = if is_behind { self.0.len() - 1 } else { 0 };
        self.0.drain(..older).map(|waiting| waiting.id).collect()
    }
}
