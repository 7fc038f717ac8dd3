//! The one history transfer that a device runs (TS 23.280 clause 10.9.3.9.2.1).
//!
//! Pages come newest first, so each moves a mark back in time, above which nothing is missing.
//! Only a last page or an empty answer proves that a transfer is over. After a silence the server
//! asks again, which also serves devices that mark no page as the last.

use std::time::Duration;

use tracing::{info, warn};

use super::Server;
use super::device::{Device, DeviceKey};
use super::need::LegId;
use super::order::Progress;
use super::report::Arrival;
use super::selection::Span;
use crate::model::Timestamp;
use crate::protocol::http::wire::location::{HistoryStatus, UeLocation};
use crate::protocol::http::wire::request::{LocationRequest, RequestedHistory};

/// The silence that ends a transfer whose last page will be marked, or of which nothing is known.
const LONG_SILENCE: Duration = Duration::from_secs(45);
/// The same, where silence is the only end that there is, or nothing is missing.
const SHORT_SILENCE: Duration = Duration::from_secs(2);
/// The same, for the first page, whose pace is not yet known.
const FIRST_SILENCE: Duration = Duration::from_secs(6);
/// How often in a row a device may answer, bring nothing new and fall silent.
const MAX_STALLS: u32 = 5;
/// A request puts up with this much of another's pace, rather than replace its transfer.
const BEARABLE_PACE: Duration = Duration::from_secs(5);
const MAX_DRAINED_SPANS: usize = 8;

#[derive(Clone, PartialEq)]
pub(super) enum Owner {
    /// `fetch-history`.
    Fetch,
    Operator,
    Leg(LegId),
}

pub(super) struct Transfer {
    pub number: u64,
    pub owner: Owner,
    /// It runs on only for as long as another request needs it.
    pub is_cancelled: bool,
    request_id: Option<String>,
    asked: RequestedHistory,
    names_triggers: bool,
    last_sign: Duration,
    silence: Duration,
    is_answered: bool,
    /// The answer held the whole selection, and the pages only repeat it.
    is_held: bool,
}

impl Transfer {
    pub fn new(number: u64, owner: Owner, request: LocationRequest, now: Duration) -> Self {
        let asked = request.request_location_history.unwrap_or_default();
        Self {
            number,
            owner,
            is_cancelled: false,
            request_id: request.request_id,
            names_triggers: asked.trigger_criteria.is_some() || !request.ext.trigger_ids.is_empty(),
            asked,
            last_sign: now,
            silence: LONG_SILENCE,
            is_answered: false,
            is_held: false,
        }
    }

    fn span(&self) -> Span {
        Span::new(self.asked.start_time, self.asked.end_time)
    }

    /// The times of which it brings every report, if it runs to its end.
    fn drains(&self) -> Option<Span> {
        (!self.names_triggers && self.asked.number_of_reports.is_none()).then(|| self.span())
    }

    /// Whether it selects what a request is missing, and its pages can be told from others.
    fn serves(&self, progress: &Progress) -> bool {
        self.request_id.is_some() && !self.names_triggers && self.span().covers(progress.missing())
    }

    /// Takes in the answer to the request, and returns whether no page will follow.
    fn take_answer(&mut self, answer: &UeLocation, now: Duration) -> bool {
        let count = answer.location_history_data.as_ref().map_or(0, Vec::len) as u64;
        let stored = answer.location_history_status.as_ref().map(|status| status.stored_reports);
        let most = stored.into_iter().chain(self.asked.number_of_reports).min();
        self.is_answered = true;
        self.is_held = match answer.ext.history_page {
            Some(page) => page.last,
            // A device that has reports and is asked for all may send even the first page apart.
            None if count == 0 && self.drains() != Some(Span::new(None, None)) => true,
            None => most.map_or(count == 0, |most| count >= most),
        };
        if self.is_held || answer.ext.history_page.is_none() {
            // A link that is slow with the answer is as slow with each page.
            let least = if self.is_held { SHORT_SILENCE } else { FIRST_SILENCE };
            self.silence = least + now.saturating_sub(self.last_sign) * 4;
        }
        self.is_held && count == 0
    }
}

impl Device {
    /// The server now holds every report of this span that the device had.
    fn note_drained(&mut self, span: Span) {
        let said = &mut self.said;
        if span == Span::new(None, None) {
            self.owed.fetch = false;
            (said.status, said.backlog) = (Some(HistoryStatus::default()), 0);
        } else if said.announced_until.is_some_and(|until| span.end < until)
            && !said.drained.contains(&span)
        {
            said.drained.insert(0, span);
            said.drained.truncate(MAX_DRAINED_SPANS);
        }
    }
}

/// How far a message has brought a transfer.
#[derive(Clone, Copy)]
pub(super) struct Step {
    oldest: Option<Timestamp>,
    is_whole: bool,
    is_over: bool,
}

impl Server {
    /// Reads a published message, or the answer to the request, as a sign of the transfer.
    pub(super) fn step_in(
        &mut self,
        key: &DeviceKey,
        message: &UeLocation,
        arrival: Arrival,
    ) -> Option<Step> {
        let transfer = self.state.devices.get_mut(key)?.transfer.as_mut()?;
        let page = message.location_history_data.as_deref();
        let oldest = page.into_iter().flatten().filter_map(|report| report.loc_timestamp).min();
        let step = if arrival == Arrival::Published {
            if page.is_none() && message.ext.history_page.is_none() {
                return None;
            }
            if message.ext.history_page.is_none() && transfer.is_answered {
                let took =
                    self.now.uptime.saturating_sub(transfer.last_sign + transfer.asked.pace());
                transfer.silence = SHORT_SILENCE + took * 2;
            }
            let is_last = message.ext.history_page.is_some_and(|page| page.last);
            (message.report_id == transfer.request_id).then_some(Step {
                oldest,
                is_whole: is_last,
                is_over: is_last,
            })
        } else {
            let is_over = transfer.take_answer(message, self.now.uptime);
            Some(Step { oldest, is_whole: transfer.is_held, is_over })
        };
        transfer.last_sign = self.now.uptime;
        step
    }

    /// Call this once the message's reports are stored.
    pub(super) fn follow_transfer(&mut self, key: &DeviceKey, step: Option<Step>) {
        let Some(step) = step else { return };
        for leg in self.history_legs(key) {
            self.move_mark(&leg, step);
        }
        let Some(device) = self.state.devices.get_mut(key) else { return };
        if let Some(span) =
            device.transfer.as_ref().and_then(Transfer::drains).filter(|_| step.is_over)
        {
            device.note_drained(span);
        }
        if step.is_over {
            info!("{key} has sent what it was asked for");
            device.transfer = None;
        }
    }

    /// A transfer serves its owner, and every other request whose missing reports it selects.
    fn move_mark(&mut self, (id, index): &LegId, step: Step) -> Option<()> {
        let order = self.state.orders.get_mut(id)?;
        let leg = &mut order.legs[*index];
        let progress = leg.history.as_mut()?;
        let transfer = self.state.devices.get(&leg.device)?.transfer.as_ref()?;
        let is_owner = matches!(&transfer.owner, Owner::Leg((owner, _)) if owner == id);

        if is_owner || transfer.serves(progress) {
            progress.held_after = progress.held_after.min(step.oldest.unwrap_or(Timestamp::MAX));
            leg.awaits_device = !(step.is_whole && (is_owner || transfer.drains().is_some()));
        }
        Some(())
    }

    /// Carries out a cancel that had to wait for other requests.
    pub(super) fn stop_unneeded_transfers(&mut self) {
        let is_cancelled =
            |device: &Device| device.transfer.as_ref().is_some_and(|t| t.is_cancelled);
        let is_unneeded =
            |key: &_, device: &_| is_cancelled(device) && self.history_legs(key).is_empty();
        for key in self.state.devices.keys_where(is_unneeded) {
            if let Some(device) = self.state.devices.get_mut(&key) {
                (device.transfer, device.owed.cancel) = (None, true);
            }
        }
    }

    /// Gives up on a transfer that has fallen silent, so that what is left is asked for.
    pub(super) fn watch_transfer(&mut self, key: &DeviceKey) -> Option<()> {
        let transfer = self.state.devices.get(key)?.transfer.as_ref()?;
        if !self.is_due(transfer.last_sign + transfer.asked.pace() + transfer.silence) {
            return None;
        }
        let device = self.state.devices.get_mut(key)?;
        let transfer = device.transfer.take()?;
        if transfer.is_held {
            device.note_drained(transfer.drains()?);
        } else if transfer.is_answered {
            device.stalls += 1;
            if device.stalls > MAX_STALLS {
                warn!("{key} answers, but sends no more of its stored reports");
                device.stalls = 0;
                self.abandon(key, &transfer.owner, "the device stopped sending");
            }
        }
        Some(())
    }

    /// Whether some request still waits for a transfer, and would not rather have one of its own.
    pub(super) fn is_of_use(&self, key: &DeviceKey, transfer: &Transfer) -> bool {
        self.history_legs(key).iter().filter_map(|leg| self.leg(leg)).any(|(order, leg)| {
            let pace = order.asked.history.as_ref().map_or(Duration::ZERO, RequestedHistory::pace);
            leg.history.as_ref().is_some_and(|progress| transfer.serves(progress))
                && transfer.asked.pace() <= pace.max(BEARABLE_PACE)
        })
    }

    /// A paced transfer may last for days, and holds up no other once its own request has ended.
    pub(super) fn gives_way(&self, key: &DeviceKey, transfer: &Transfer) -> bool {
        let Owner::Leg(leg) = &transfer.owner else { return false };
        let is_awaited = self.leg(leg).is_some_and(|(_, leg)| leg.awaits_device);
        !(transfer.asked.pace().is_zero() || is_awaited || self.is_of_use(key, transfer))
    }

    /// Stops asking for what a transfer was to bring.
    pub(super) fn abandon(&mut self, key: &DeviceKey, owner: &Owner, reason: &str) {
        match (owner, self.state.devices.get_mut(key)) {
            (Owner::Leg(leg), _) => self.stop_waiting(leg, Some(reason)),
            (Owner::Fetch, Some(device)) => device.owed.fetch = false,
            _ => {}
        }
    }
}
