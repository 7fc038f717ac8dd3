//! Which message goes out next. `verdicts` has what becomes of it.

mod alerts;
mod announcer;
mod in_flight;
mod link;
mod live;
mod verdicts;

use std::time::Duration;

use alerts::{Alerts, Conditions, Form};
use announcer::Announcer;
pub(crate) use in_flight::{Departure, Lane, MessageId};
use in_flight::{InFlight, Sent};
pub(crate) use link::Link;
use live::{Live, Room};
pub(crate) use verdicts::Registration;

use super::history::History;
use super::settings::Settings;
use super::spool::{Spool, Unreadable};
use crate::model::{Cancelled, Configuration, HistoryFilter, Page, Recorded, ReplyTo, ReportId};

/// Lets a burst pass before the server is told that it left history behind.
const ANNOUNCE_AFTER: Duration = Duration::from_secs(5);

/// What to send. The core adds the current location to all but a report.
pub(super) enum Content {
    Report(Box<Recorded>, Option<ReplyTo>),
    Status,
    Location,
    Page(Page, Option<ReplyTo>),
}

pub(super) struct Delivery {
    pub link: Link,
    pub history: History,
    alerts: Alerts,
    live: Live,
    announcer: Announcer,
    in_flight: InFlight,
}

impl Delivery {
    pub fn new(settings: &Settings, now: Duration, spool: &mut Spool, is_cancelled: bool) -> Self {
        let mut alerts = Alerts::default();
        alerts.restore(now, spool);
        alerts.set_held(now, spool, is_cancelled);
        Self {
            link: Link::new(settings.retry_max, settings.seeds.jitter),
            history: History::new(settings.capabilities.handover, settings.retry_max),
            alerts,
            live: Live::default(),
            announcer: Announcer::new(now, settings.retry_max),
            in_flight: InFlight::default(),
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        let others = [self.live.problem(), self.announcer.problem(), self.history.problem()];
        self.alerts.problem().into_iter().chain(others.into_iter().flatten().cloned())
    }

    /// How many reports have been acknowledged since the start: alone, and in pages.
    pub fn delivered(&self) -> (u64, u64) {
        let (alone, in_pages) = self.alerts.delivered();
        (alone + self.live.delivered(), in_pages + self.history.delivered())
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
            && !self.alerts.has_any_to_send()
            && self.live.is_empty()
            && !self.history.is_running()
            && self.announcer.status_at().is_none()
    }

    /// Whether alerts should have the link to themselves just now.
    pub fn is_sending_alerts(&self) -> bool {
        self.alerts.has_first_try_in_flight()
    }

    pub fn note_fix(&mut self) {
        self.announcer.note_fix();
    }

    pub fn configure(&mut self, now: Duration, spool: &mut Spool, configuration: &Configuration) {
        self.alerts.set_held(now, spool, configuration.is_cancelled);
        self.history.consider_upload();
    }

    pub fn send_alert(&mut self, now: Duration, spool: &mut Spool, recorded: Recorded) {
        self.alerts.raise(now, spool, recorded);
        self.link.retry_now(now);
    }

    #[cfg(feature = "sip")]
    pub fn has_alerts_to_send(&self) -> bool {
        self.alerts.has_any_to_send()
    }

    #[cfg(feature = "sip")]
    pub fn hurry_alerts(&mut self, now: Duration) {
        self.alerts.hurry(now);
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
        let alerts = self.alerts.deadline(self.conditions()).filter(|_| !self.link.is_down());
        let live = self.live.deadline(self.live_room());
        let others = [self.return_at(), self.location_at(), self.status_at(), self.page_at()];
        [alerts, live].into_iter().chain(others).flatten().min()
    }

    /// The next message, most important first.
    pub fn poll(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
    ) -> Option<(MessageId, Lane, Content)> {
        if spool.take_offered_again() && self.link.is_on() {
            self.announcer.schedule_status(now);
        }
        // The configuration may have changed during the outage, so this waits until it is settled.
        if self.link.is_on() && !self.link.is_configuring() {
            self.history.start_automatic_upload(now, spool, configuration);
        }
        let (content, sent) = self
            .poll_alert(now)
            .or_else(|| self.poll_live(now, spool))
            .or_else(|| self.poll_announcement(now, spool))
            .or_else(|| self.poll_page(now, spool))?;
        let lane = sent.lane();
        Some((self.in_flight.insert(sent, self.link.departure(now)), lane, content))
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

    pub fn lose_link(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        reason: String,
        retry_after: Option<Duration>,
    ) {
        self.link.fail(now, reason, retry_after);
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
        }
    }

    /// Finds out at once whether the server is in reach, unless told that there is no network.
    pub fn check_link(&mut self, now: Duration) {
        if self.link.is_on() {
            self.announcer.set_location_due(true);
        } else if !self.link.is_down() {
            self.go_up(now);
        }
    }

    pub fn stop(&mut self, now: Duration, spool: &mut Spool) {
        self.link.close(now);
        self.stop_sending(now, spool);
    }

    fn conditions(&self) -> Conditions {
        Conditions {
            is_on_network: self.link.is_on(),
            round_trip: self.link.round_trip().unwrap_or_default(),
            page_reports: self.history.first_page_reports(),
        }
    }

    /// A second report in flight would only halve the speed of a slow link.
    fn live_room(&self) -> Room {
        let is_fast = self.link.round_trip().is_none_or(|round_trip| round_trip < live::MAX_WAIT);
        match self.in_flight.count(Lane::Live, self.link.generation()) {
            0 if self.link.is_on() => Room::Free,
            1 if is_fast => Room::Overtaking,
            _ => Room::Full,
        }
    }

    fn is_free(&self, lane: Lane) -> bool {
        self.link.is_on() && self.in_flight.count(lane, self.link.generation()) == 0
    }

    fn return_at(&self) -> Option<Duration> {
        let can_wait = self.link.is_starting() && !self.alerts.has_any_to_send();
        let at = self.link.announcement_at()?;
        Some(if can_wait { at.max(self.announcer.first_fix_awaited_until()) } else { at })
    }

    /// After a late alert it does not wait for a try to return, which may hang. It does wait for
    /// further alerts, which it would hold up and then have to follow too.
    fn location_at(&self) -> Option<Duration> {
        if self.announcer.follows_alert() && self.is_sending_alerts() {
            return None;
        }
        let overtakes = self.announcer.follows_alert() && self.link.is_trying_to_return();
        let is_due = self.announcer.is_location_due() && self.is_free(Lane::Location);
        (is_due || overtakes).then_some(Duration::ZERO)
    }

    /// A status invites a request, which would replace a transfer that is getting on well.
    fn status_at(&self) -> Option<Duration> {
        let may_send = self.is_free(Lane::Status) && !self.history.is_progressing();
        self.announcer.status_at().filter(|_| may_send)
    }

    fn page_at(&self) -> Option<Duration> {
        self.history
            .next_page_at()
            .filter(|_| self.is_free(Lane::Page) && !self.is_sending_alerts())
    }

    fn poll_alert(&mut self, now: Duration) -> Option<(Content, Sent)> {
        if self.link.is_down() {
            return None;
        }
        let sent = self.alerts.poll(now, self.conditions())?;
        let content = match sent.form {
            Form::LateInPage => Content::Page(Page::only(sent.alerts.clone()), None),
            Form::Fresh | Form::LateAlone => Content::Report(sent.alerts[0].clone().into(), None),
        };
        Some((content, Sent::Alert(sent)))
    }

    fn poll_live(&mut self, now: Duration, spool: &mut Spool) -> Option<(Content, Sent)> {
        let sent = self.live.poll(now, spool, self.live_room());
        self.announce_new_history(now);
        sent.map(|sent| {
            (
                Content::Report(sent.recorded.clone().into(), sent.reply_to.clone()),
                Sent::Live(sent.into()),
            )
        })
    }

    fn poll_announcement(&mut self, now: Duration, spool: &Spool) -> Option<(Content, Sent)> {
        let is_due = |at: Option<Duration>| at.is_some_and(|at| at <= now);
        let has_status = if is_due(self.return_at()) {
            self.link.begin_announcing(now);
            self.announcer.set_location_due(false);
            !self.announcer.returns_without_status(now)
        } else if is_due(self.location_at()) {
            self.announcer.set_location_due(false);
            false
        } else {
            is_due(self.status_at()).then_some(true)?
        };
        if !has_status {
            return Some((Content::Location, Sent::Location));
        }
        self.announcer.status_sent();
        Some((Content::Status, Sent::Status { stored: spool.counts().offered }))
    }

    fn poll_page(&mut self, now: Duration, spool: &mut Spool) -> Option<(Content, Sent)> {
        self.page_at().filter(|at| *at <= now)?;
        let (sent, reply_to) = self.history.next_page(now, spool)?;
        Some((Content::Page(sent.page.clone(), reply_to), Sent::Page(sent)))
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
