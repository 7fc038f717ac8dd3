//! Takes the next message from the part whose turn it is.

use std::time::Duration;

use super::Delivery;
use super::alerts::Form;
use super::in_flight::{Lane, MessageId, Sent};
use super::last_position::Position;
use crate::agent::spool::Spool;
use crate::model::{Configuration, Page, Recorded, ReplyTo};

/// A message to send.
pub(in crate::agent) struct Next {
    pub id: MessageId,
    pub lane: Lane,
    pub content: Content,
    /// The id of the current location that is to go just ahead of it.
    pub location_ahead: Option<MessageId>,
}

/// The core adds the current location to all but a report.
pub(in crate::agent) enum Content {
    Report(Box<Recorded>, Option<ReplyTo>),
    Status,
    Location,
    Page(Page, Option<ReplyTo>),
}

impl Delivery {
    /// The next message, most important first.
    pub fn poll(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
    ) -> Option<Next> {
        if spool.take_offered_again() && self.link.is_on() {
            self.announcer.schedule_status(now);
        }
        // The configuration may have changed during the outage, so an upload waits until it is settled.
        if self.link.is_on() && !self.link.is_configuring() {
            self.history.start_automatic_upload(now, spool, configuration);
        }
        self.poll_alert(now)
            .or_else(|| self.poll_cancel(now))
            .or_else(|| self.poll_live(now, spool))
            .or_else(|| self.poll_announcement(now, spool))
            .or_else(|| self.poll_page(now, spool))
    }

    /// After a stop: the current location, if the server may be left with an old one.
    pub fn poll_last_location(&mut self, now: Duration) -> Option<Next> {
        self.last_position.needs_mending().then(|| self.send_location(now))
    }

    fn poll_alert(&mut self, now: Duration) -> Option<Next> {
        if self.link.is_down() {
            return None;
        }
        let sent = self.alerts.poll(now, self.schedule().alert_conditions())?;
        // On a return the current position comes first. With pages, the alert's page has it.
        let is_return = !self.link.is_on() && !self.history.has_pages();
        let is_led = is_return && sent.has_room_ahead && self.last_position.has_fix();
        let location_ahead = (is_led && (sent.form == Form::LateAlone || sent.is_retry()))
            .then(|| self.depart(now, Sent::AheadOfAlert, Some(Position::Current)));
        if sent.is_alarm {
            self.alarm.note_raise_sent();
        }
        let alert = sent.alerts[0].clone();
        let time = alert.report.time;
        let (content, position) = match sent.form {
            Form::Fresh => (Content::Report(alert.into(), None), Some(Position::Live(time))),
            Form::LateAlone => (Content::Report(alert.into(), None), Some(Position::Stored(time))),
            Form::LateInPage => (Content::Page(Page::only(sent.alerts.clone()), None), None),
        };
        Some(Next { location_ahead, ..self.send(now, Sent::Alert(sent), content, position) })
    }

    fn poll_cancel(&mut self, now: Duration) -> Option<Next> {
        self.schedule().cancel_at().filter(|at| *at <= now)?;
        let sent = self.alarm.begin_cancel(now, self.link.timing())?;
        Some(self.send(now, Sent::Cancel(sent), Content::Location, None))
    }

    fn poll_live(&mut self, now: Duration, spool: &mut Spool) -> Option<Next> {
        let sent = self.live.poll(now, spool, self.schedule().live_room());
        self.announce_new_history(now);
        let sent = sent?;
        let position = self.last_position.of_live_report(sent.since, sent.recorded.report.time);
        let content = Content::Report(sent.recorded.clone().into(), sent.reply_to.clone());
        Some(self.send(now, Sent::Live(sent.into()), content, Some(position)))
    }

    fn poll_announcement(&mut self, now: Duration, spool: &Spool) -> Option<Next> {
        let (schedule, is_due) = (self.schedule(), |at: Option<_>| at.is_some_and(|at| at <= now));
        if is_due(schedule.return_at()) {
            self.link.begin_announcing(now);
            if self.announcer.returns_without_status(now) {
                return Some(self.send_location(now));
            }
            self.announcer.set_link_check_due(false);
        } else if schedule.is_location_due() {
            return Some(self.send_location(now));
        } else if is_due(schedule.repeat_at()) {
            self.last_position.note_repeat();
            return Some(self.send_location(now));
        } else if !is_due(schedule.status_at()) {
            return None;
        }
        self.announcer.status_sent();
        let sent = Sent::Status { stored: spool.counts().offered };
        Some(self.send(now, sent, Content::Status, Some(Position::Current)))
    }

    fn poll_page(&mut self, now: Duration, spool: &mut Spool) -> Option<Next> {
        self.schedule().page_at().filter(|at| *at <= now)?;
        let (sent, reply_to) = self.history.next_page(now, spool)?;
        if self.history.has_pages() {
            let content = Content::Page(sent.page.clone(), reply_to);
            return Some(self.send(now, Sent::Page(sent), content, None));
        }
        // A replay's last reports may have been acknowledged meanwhile, as alerts.
        let Some(stored) = sent.page.reports.first().cloned() else {
            self.history.page_acknowledged(now, sent, Duration::ZERO);
            return None;
        };
        let position = Position::Stored(stored.report.time);
        Some(self.send(now, Sent::Page(sent), Content::Report(stored.into(), None), Some(position)))
    }

    fn send_location(&mut self, now: Duration) -> Next {
        self.announcer.set_link_check_due(false);
        self.send(now, Sent::Location, Content::Location, Some(Position::Current))
    }

    /// A page has no `position`, as every server knows it for history.
    fn send(
        &mut self,
        now: Duration,
        sent: Sent,
        content: Content,
        position: Option<Position>,
    ) -> Next {
        Next {
            lane: sent.lane(),
            id: self.depart(now, sent, position),
            content,
            location_ahead: None,
        }
    }

    fn depart(&mut self, now: Duration, sent: Sent, position: Option<Position>) -> MessageId {
        let is_alone = self.in_flight.is_empty();
        let id = self.in_flight.insert(sent, self.link.departure(now));
        position.into_iter().for_each(|it| self.last_position.note_sent(now, id, it, is_alone));
        id
    }
}
