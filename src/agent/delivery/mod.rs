//! Gets reports to the server. `schedule` says when each kind of message may go, `outgoing` takes
//! the next, and `verdicts` has what becomes of it.

mod alarm;
mod alerts;
mod announcer;
mod in_flight;
mod last_position;
mod link;
mod live;
mod outgoing;
mod schedule;
mod tries;
mod verdicts;

use std::time::Duration;

use alarm::Alarm;
use alerts::Alerts;
use announcer::Announcer;
pub(crate) use in_flight::{AlertKind, Lane, MessageId};
use in_flight::{InFlight, Sent};
use last_position::LastPosition;
pub(crate) use link::{Departure, Link, Registration};
use live::Live;
pub(super) use outgoing::{Content, Next};
use schedule::Schedule;
pub(crate) use tries::Routing;

use super::history::History;
use super::job::Failure;
use super::settings::Settings;
use super::spool::{Spool, Unreadable};
use crate::model::{
    Cancelled, Configuration, HistoryFilter, Page, Recorded, ReplyTo, ReportId, Timestamp,
};

/// Lets a burst pass before the server is told that it left history behind.
const ANNOUNCE_AFTER: Duration = Duration::from_secs(5);

pub(super) struct Delivery {
    pub link: Link,
    pub history: History,
    alerts: Alerts,
    alarm: Alarm,
    live: Live,
    announcer: Announcer,
    last_position: LastPosition,
    in_flight: InFlight,
}

impl Delivery {
    pub fn new(settings: &Settings, now: Duration, spool: &mut Spool, is_cancelled: bool) -> Self {
        let mut alerts = Alerts::new(settings.capabilities);
        alerts.restore(now, spool);
        alerts.set_held(now, spool, is_cancelled);
        let mut alarm = Alarm::new(settings.capabilities);
        alarm.restore(now, spool);
        Self {
            link: Link::new(settings.retry_max, settings.seeds.jitter),
            history: History::new(settings.capabilities.handover, settings.retry_max),
            alerts,
            alarm,
            live: Live::default(),
            announcer: Announcer::new(now, settings.retry_max),
            last_position: LastPosition::new(
                settings.capabilities.orders_by_time,
                spool.session().configuration.is_some(),
            ),
            in_flight: InFlight::default(),
        }
    }

    /// All but [`alert_problem`](Self::alert_problem).
    pub fn problems(&self) -> impl Iterator<Item = String> {
        let Self { alarm, live, announcer, history, .. } = self;
        let all = [alarm.problem(), live.problem(), announcer.problem(), history.problem()];
        all.into_iter().flatten().cloned()
    }

    pub fn alert_problem(&self) -> Option<String> {
        self.alerts.problem()
    }

    pub fn waiting_alerts(&self) -> impl Iterator<Item = ReportId> {
        self.alerts.waiting()
    }

    /// The alerts of which any part is still to be sent.
    pub fn alerts_in_hand(&self) -> impl Iterator<Item = ReportId> {
        self.alerts.in_hand()
    }

    pub fn is_alarm_waiting(&self) -> bool {
        self.alerts.is_alarm_waiting()
    }

    pub fn is_cancel_waiting(&self) -> bool {
        self.alarm.is_cancel_waiting()
    }

    /// How many reports have been acknowledged since the start: alone, and in pages.
    pub fn delivered(&self) -> (u64, u64) {
        let (alone, in_pages) = self.alerts.delivered();
        (alone + self.live.delivered(), in_pages + self.history.delivered())
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
            && !self.alerts.has_any_to_send()
            && !self.alarm.has_cancel()
            && self.live.is_empty()
            && !self.history.is_running()
            && self.announcer.status_at().is_none()
    }

    /// Whether alerts should have the link to themselves just now.
    pub fn is_sending_alerts(&self) -> bool {
        self.alerts.has_first_try_in_flight()
    }

    pub fn note_fix(&mut self, now: Duration, time: Timestamp) {
        self.last_position.note_fix(now, time);
    }

    pub fn configure(&mut self, now: Duration, spool: &mut Spool, configuration: &Configuration) {
        self.alerts.set_held(now, spool, configuration.is_cancelled);
        self.history.consider_upload();
    }

    /// A store has opened after the start, with alerts and reports that the server has not heard of.
    pub fn take_up_store(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
    ) {
        self.alerts.restore(now, spool);
        self.alarm.restore(now, spool);
        self.configure(now, spool, configuration);
        if self.link.is_on() && spool.counts().offered > 0 {
            self.announcer.schedule_status(now);
        }
    }

    pub fn send_alert(&mut self, now: Duration, spool: &mut Spool, recorded: Recorded) {
        self.alerts.raise(now, spool, recorded);
        self.alarm.follow(now, spool);
        self.link.retry_now(now);
    }

    /// Cancels the alarm, if there is one, once it has been raised.
    pub fn end_emergency(&mut self, now: Duration, spool: &mut Spool) {
        self.alerts.stop_raising_again(now, spool);
        self.alarm.follow(now, spool);
    }

    /// False for a try whose alerts have all been acknowledged meanwhile.
    pub fn is_wanted(&self, id: MessageId) -> bool {
        match self.in_flight.get(id) {
            Some(Sent::Alert(sent)) => self.alerts.is_wanted(sent),
            Some(Sent::Cancel(sent)) => self.alarm.is_wanted(sent),
            _ => true,
        }
    }

    pub fn note_stray(&mut self, until: Duration) {
        self.last_position.note_stray(until);
        self.alarm.note_stray(until);
    }

    /// `is_awaited` says that a requester has no other way to get this location.
    pub fn send_live(
        &mut self,
        now: Duration,
        id: ReportId,
        reply_to: Option<ReplyTo>,
        is_awaited: bool,
    ) {
        self.live.push(now, id, reply_to, is_awaited);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.schedule().deadline()
    }

    /// Replaces the running transfer, and gives the first page for the answer.
    pub fn start_requested_transfer(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
        pace: Duration,
        reply_to: ReplyTo,
    ) -> Result<Page, Unreadable> {
        // The answer holds the same page, and on a slow link the two would time each other out.
        let starts_at = now + self.link.round_trip().unwrap_or_default();
        let page = self.history.start_requested(now, spool, filter, pace, reply_to, starts_at)?;
        self.announcer.note_history_request(self.link.is_off().then(|| spool.created()));
        Ok(page)
    }

    /// With a `request_id`, only the transfer of that request is stopped.
    pub fn cancel_history(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
        request_id: Option<&str>,
    ) -> Cancelled {
        let pages = self.in_flight.pages();
        let cancelled = self.history.cancel(now, spool, configuration, request_id, pages);
        if !self.history.is_running() {
            // The confirmation has the status, and another would only invite a new request.
            self.announcer.drop_status();
        }
        cancelled
    }

    pub fn lose_link(&mut self, now: Duration, spool: &mut Spool, failure: Failure) {
        self.link.fail(now, failure);
        self.stop_sending(now, spool);
    }

    pub fn go_down(&mut self, now: Duration, spool: &mut Spool) {
        self.link.go_down(now);
        self.stop_sending(now, spool);
    }

    pub fn go_up(&mut self, now: Duration) {
        if self.link.is_off() {
            self.link.go_up(now);
            self.announcer.link_lost();
            self.alerts.begin_anew(now);
            self.alarm.begin_anew(now);
        }
    }

    pub fn announce_location(&mut self) {
        self.announcer.set_link_check_due(true);
    }

    /// Finds out at once whether the server is in reach, unless told that there is no network.
    pub fn check_link(&mut self, now: Duration) {
        if self.link.is_on() {
            self.announce_location();
        } else if !self.link.is_down() {
            self.go_up(now);
        }
    }

    pub fn stop(&mut self, now: Duration, spool: &mut Spool) {
        self.link.close(now);
        self.stop_sending(now, spool);
    }

    fn schedule(&self) -> Schedule<'_> {
        let Self { link, history, alerts, alarm, live, announcer, last_position, in_flight } = self;
        Schedule { link, history, alerts, alarm, live, announcer, last_position, in_flight }
    }

    fn announce_new_history(&mut self, now: Duration) {
        if self.live.take_new_history() {
            self.announcer.schedule_status(now + ANNOUNCE_AFTER);
        }
    }

    fn stop_sending(&mut self, now: Duration, spool: &mut Spool) {
        self.live.clear();
        self.announcer.link_lost();
        self.history.end_transfer();
        spool.make_all_history(now);
    }
}
