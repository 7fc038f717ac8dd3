//! When each kind of message may go. This only reads the parts of the delivery.

use std::time::Duration;

use super::alarm::Alarm;
use super::alerts::{Alerts, Conditions};
use super::announcer::Announcer;
use super::in_flight::{InFlight, Lane};
use super::last_position::LastPosition;
use super::link::Link;
use super::live::{self, Live, Room};
use crate::agent::history::History;

pub(super) struct Schedule<'a> {
    pub link: &'a Link,
    pub history: &'a History,
    pub alerts: &'a Alerts,
    pub alarm: &'a Alarm,
    pub live: &'a Live,
    pub announcer: &'a Announcer,
    pub last_position: &'a LastPosition,
    pub in_flight: &'a InFlight,
}

impl Schedule<'_> {
    pub fn deadline(&self) -> Option<Duration> {
        let deadlines = [
            self.alerts.deadline(self.alert_conditions()).filter(|_| !self.link.is_down()),
            self.cancel_at(),
            self.live.deadline(self.live_room()),
            self.return_at(),
            self.is_location_due().then_some(Duration::ZERO),
            self.repeat_at(),
            self.status_at(),
            self.page_at(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn alert_conditions(&self) -> Conditions {
        Conditions {
            is_on_network: self.link.is_on(),
            timing: self.link.timing(),
            page_reports: self.history.first_page_reports(),
        }
    }

    /// The cancel of an alarm never overtakes the message that raises it.
    pub fn cancel_at(&self) -> Option<Duration> {
        let may_send = !self.link.is_down() && !self.alerts.is_alarm_waiting();
        self.alarm.cancel_at(self.link.timing()).filter(|_| may_send)
    }

    /// A second report in flight would only halve the speed of a slow link.
    pub fn live_room(&self) -> Room {
        match self.in_flight.count(Lane::Live, self.link.generation()) {
            0 if self.link.is_on() => Room::Free,
            1 if self.link.timing().quickest() < live::MAX_WAIT => Room::Overtaking,
            _ => Room::Full,
        }
    }

    /// When to send the message whose acknowledgement is the return to the network.
    pub fn return_at(&self) -> Option<Duration> {
        let can_wait = self.link.is_starting() && !self.alerts.has_any_to_send();
        let at = self.link.announcement_at()?;
        let awaits_fix = can_wait && !self.last_position.has_fix();
        Some(if awaits_fix { at.max(self.announcer.first_fix_awaited_until()) } else { at })
    }

    /// The position after a late alert does not wait for a try to return, which may hang. It does
    /// wait until every alert is sent: sent earlier, it would delay them, and have to be sent again.
    pub fn is_location_due(&self) -> bool {
        if self.last_position.is_old() {
            let has_room = self.is_free(Lane::Location) || self.link.is_trying_to_return();
            return has_room && !self.alerts.has_first_try_in_flight();
        }
        self.announcer.is_link_check_due() && self.is_free(Lane::Location)
    }

    /// When to send the current position because the server's last may be old.
    pub fn repeat_at(&self) -> Option<Duration> {
        let is_quiet = self.in_flight.is_empty() && !self.history.is_progressing();
        self.last_position.repeat_at(is_quiet).filter(|_| self.is_free(Lane::Location))
    }

    /// A status invites a request, which would replace a transfer that is getting on well.
    pub fn status_at(&self) -> Option<Duration> {
        let may_send = self.is_free(Lane::Status) && !self.history.is_progressing();
        self.announcer.status_at().filter(|_| may_send)
    }

    pub fn page_at(&self) -> Option<Duration> {
        let yields_to_alerts = match self.history.carries_alerts() {
            true => self.alerts.has_first_try_in_flight(),
            // A page would take a waiting alert out of the store, and alarm nobody.
            false => self.alerts.has_any_to_send(),
        };
        let may_send = self.is_free(Lane::Page) && !yields_to_alerts;
        self.history.next_page_at().filter(|_| may_send)
    }

    fn is_free(&self, lane: Lane) -> bool {
        self.link.is_on() && self.in_flight.count(lane, self.link.generation()) == 0
    }
}
