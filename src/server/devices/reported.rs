//! What the server believes of a device: the state in the message that the device made last.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::{Arrival, is_alert, is_unasked_alerts, made_at};
use super::order::{Order, Place, Stamp};
use super::tenures::Tenures;
use crate::model::{Measurement, Timestamp, has_identity};
use crate::protocol::http::wire::location::{HistoryEvent, HistoryStatus, ReportType, UeLocation};
use crate::server::store::Span;
use crate::support::json::is_default;
use crate::support::limits::MAX_TRIGGERS;

const MAX_ALIASES: usize = 64;
/// A fix that comes this late is more likely from a log that is being played.
const DAY: Duration = Duration::from_secs(86_400);
/// A fix that was dated further ahead of the server's clock than this had a wrong time.
const CLOCK_ERROR: Duration = Duration::from_secs(10);
/// For this long after an alert, a message of the same time may be one that the alert has overtaken,
/// or a copy of the alert.
const ALERT_ECHO: Duration = Duration::from_secs(30);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reported {
    /// One of its user's ids that it answers to.
    pub mc_service_id: Option<String>,
    pub label: Option<String>,
    pub aliases: Vec<String>,
    #[serde(default, skip_serializing_if = "Tenures::is_empty")]
    pub tenures: Tenures,
    pub in_emergency: bool,
    pub current: Option<HistoryEvent>,
    #[serde(default)]
    pub(super) freshness: Option<Freshness>,
    /// `None` until its first message.
    #[serde(default)]
    order: Option<Order>,
    /// Only the device's clock says which message was the last, and it may have been wrong.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_in_doubt: bool,
    /// When an alert last arrived, or a copy of one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    alert_heard: Option<Timestamp>,
    pub status: Option<HistoryStatus>,
    /// `status` covers every report that the device has stored from before this time.
    pub announced_until: Option<Timestamp>,
    /// The device has been away, and has not said since what it has stored.
    #[serde(default)]
    pub owes_status: bool,
    /// How many reports it has stored: those in `status`, less the pages that have come since.
    pub backlog: u64,
    /// Times that were fetched whole since it was last away.
    #[serde(rename = "drained")]
    pub fetched: Vec<Span>,
}

/// How far the current position can be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Freshness {
    /// When the position was measured, by the server's clock.
    pub measured: Timestamp,
    /// What the device last said of the position. `None` if it was a fresh fix then.
    pub code: Option<Measurement>,
}

/// What the top level of a message has turned out to be.
#[derive(Default)]
pub(super) struct Update {
    pub is_current: bool,
    /// An alert without an id, too long after the last to be taken for a copy of that one. While a
    /// device has no fix, its alerts differ in nothing.
    pub is_new_press: bool,
}

impl Reported {
    pub fn has_reported(&self) -> bool {
        self.order.is_some() || self.current.is_some() || self.status.is_some()
    }

    /// The device may have started again, with another clock.
    pub(super) fn note_registration(&mut self) {
        self.order.iter_mut().for_each(Order::note_registration);
    }

    /// Takes in a message, whose top level is `top`. History changes nothing here.
    pub(super) fn update(
        &mut self,
        message: &UeLocation,
        top: &HistoryEvent,
        is_report: bool,
        asked: Option<Timestamp>,
        now: Timestamp,
    ) -> Update {
        let stamp = Stamp::of(top, is_report, asked, self.time_of_position(), now);
        let has_alert = is_alert(&top.trigger_id);
        let place = self.order.get_or_insert_default().place(stamp);
        let is_echo = self.alert_heard.is_some_and(|heard| now.since(heard) < ALERT_ECHO);
        // Had the device been waiting for its acknowledgement, it would have sent copies meanwhile.
        let was_heard_since = (self.alert_heard.zip(self.order.as_ref()))
            .is_some_and(|(heard, order)| order.has_arrived_after(heard));
        let is_repeated = place == Place::Tied && was_heard_since && !is_echo;
        let mut page = message.location_history_data.iter().flatten();
        if has_alert || page.any(|report| is_alert(&report.trigger_id)) {
            self.alert_heard = Some(now);
        }
        let says_emergency = message.report_type == Some(ReportType::Emergency)
            || (has_alert && message.report_type.is_none());
        let may_end_too_soon =
            place == Place::Tied && is_echo && self.in_emergency && !says_emergency;
        if place == Place::Earlier {
            return Update::default();
        }
        let is_left_aside = place == Place::SeemsEarlier || may_end_too_soon;
        let order = self.order.get_or_insert_default();
        self.is_in_doubt =
            is_left_aside || place == Place::SeemsLast || order.may_be_behind_one_left_aside(stamp);
        if is_left_aside {
            order.leave_aside(stamp);
            return Update::default();
        }
        if is_report || message.report_type.is_some() {
            self.in_emergency = says_emergency;
        }
        self.take_identities(message, is_report, made_at(top));
        let is_outdated = self.is_outdated(top);
        let is_current = !is_outdated && self.take_position(message, top, is_report, now);
        if made_at(top).is_some() && !(is_outdated && has_alert) {
            self.order.get_or_insert_default().advance(stamp);
        }
        let is_new_press = has_alert && is_report && is_repeated && top.ext.id.is_none();
        Update { is_current, is_new_press }
    }

    fn take_identities(&mut self, message: &UeLocation, is_report: bool, made: Option<Timestamp>) {
        self.label = message.ue_label.clone().or(self.label.take());
        let mut aliases = message.ext.functional_aliases.clone();
        aliases.extend(
            message.functional_alias.clone().filter(|alias| !has_identity(&aliases, alias)),
        );
        aliases.truncate(MAX_ALIASES);
        if is_report || !aliases.is_empty() || !message.ext.mc_service_ids.is_empty() {
            made.into_iter().for_each(|made| self.tenures.note(&aliases, made));
            self.aliases = aliases;
        }
    }

    fn time_of_position(&self) -> Option<Timestamp> {
        self.current.as_ref().filter(|it| it.has_position())?.loc_timestamp
    }

    /// Until its first fix after a start, a device has only the alerts and the position that it had
    /// saved, and the server may know a later one.
    fn is_outdated(&self, top: &HistoryEvent) -> bool {
        let is_saved =
            is_alert(&top.trigger_id) || top.ext.measurement_code == Some(Measurement::LastKnown);
        let times = top.loc_timestamp.zip(self.time_of_position());
        let is_ahead = |time| self.freshness.is_some_and(|it| time > it.measured + CLOCK_ERROR);
        is_saved
            && !self.order.as_ref().is_some_and(Order::has_had_fix)
            && times.is_some_and(|(time, known)| time < known && !is_ahead(known))
    }

    /// Returns whether `top` is the current location now.
    fn take_position(
        &mut self,
        message: &UeLocation,
        top: &HistoryEvent,
        is_report: bool,
        now: Timestamp,
    ) -> bool {
        let (code, known) = (top.ext.measurement_code, self.current.as_ref());
        if code == Some(Measurement::NoPosition) && known.is_some_and(HistoryEvent::has_position) {
            self.freshness
                .iter_mut()
                .for_each(|it| it.code = it.code.or(Some(Measurement::LastKnown)));
            return false;
        }
        if top.location_data.is_none() {
            return false;
        }
        let is_same_fix = known.is_some_and(|it| it.loc_timestamp == top.loc_timestamp);
        let is_other_fix = top.loc_timestamp.is_some() && !is_same_fix;
        let is_current = is_report || is_other_fix || known.is_none();
        if is_current || is_same_fix {
            let first = self.freshness.filter(|_| is_same_fix && top.loc_timestamp.is_some());
            let measured = self.measured(message, top, now);
            let measured = first.map_or(measured, |first| first.measured.min(measured));
            self.freshness = Some(Freshness { measured, code });
        }
        if is_current {
            self.current = Some(top.clone());
        }
        is_current
    }

    /// When the fix of a message that has just arrived was measured, by the server's clock.
    fn measured(&self, message: &UeLocation, top: &HistoryEvent, now: Timestamp) -> Timestamp {
        let Some((time, made)) = top.loc_timestamp.zip(made_at(top)) else { return now };
        let by_its_age = now - made.since(time);
        // A device without extensions does not say how old a fix is. Only a second one shows a log.
        let lag_ms = self.order.as_ref().and_then(Order::lag_ms);
        let is_playing = lag_ms.is_some_and(|ms| ms > DAY.as_millis() as i64);
        let is_log = now.since(time) > DAY && (is_playing || !is_default(&message.ext));
        if is_log { by_its_age } else { by_its_age.min(time) }
    }

    pub fn update_backlog(&mut self, message: &UeLocation, arrival: Arrival) {
        let is_published = arrival.is_published();
        if let Some(status) = &message.location_history_status {
            (self.backlog, self.owes_status) = (status.stored_reports, false);
            self.status.insert(status.clone()).trigger_id.truncate(MAX_TRIGGERS);
        }
        if is_published {
            let page = message.location_history_data.iter().flatten();
            let gone = page.filter(|report| arrival != Arrival::Narrowed || report.has_position());
            self.backlog = self.backlog.saturating_sub(gone.count() as u64);
        }
        // A device that has been away says so before it publishes anything but alerts.
        let is_alerts = is_alert(&message.trigger_id) || is_unasked_alerts(message);
        let is_status_current = is_published && !is_alerts && !self.owes_status;
        if is_status_current || message.location_history_status.is_some() {
            self.announced_until = fix_time(message).or(self.announced_until);
        }
    }
}

/// Without a position, a message is dated by the device's own clock, which may be far off.
fn fix_time(message: &UeLocation) -> Option<Timestamp> {
    let has_position = message.location_data.is_some()
        && message.ext.measurement_code != Some(Measurement::NoPosition);
    message.loc_timestamp.filter(|_| has_position)
}
