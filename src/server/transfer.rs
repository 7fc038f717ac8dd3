//! The one history transfer that a device runs (TS 23.280 clause 10.9.3.9.2.1).
//!
//! Only a last page or an empty answer proves that a transfer is over. After a silence the server
//! asks again, which also serves devices that mark no page as the last.

use std::time::Duration;

use tracing::info;

use super::Server;
use super::device::DeviceKey;
use super::report::Arrival;
use crate::wire::location::{HistoryStatus, UeLocation};
use crate::wire::request::{LocationRequest, RequestedHistory};

/// The silence that ends a transfer whose last page will be marked, or of which nothing is known.
const LONG_SILENCE: Duration = Duration::from_secs(45);
/// The same, where silence is the only end that there is, or nothing is missing.
const SHORT_SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq)]
pub(super) enum Owner {
    /// `fetch-history`.
    Fetch,
    Operator,
}

pub(super) struct Transfer {
    pub number: u64,
    pub owner: Owner,
    request: LocationRequest,
    last_sign: Duration,
    silence: Duration,
    /// The answer held the whole selection, and the pages only repeat it.
    is_held: bool,
}

impl Transfer {
    pub fn new(number: u64, owner: Owner, request: LocationRequest, now: Duration) -> Self {
        Self { number, owner, request, last_sign: now, silence: LONG_SILENCE, is_held: false }
    }

    fn asked(&self) -> RequestedHistory {
        self.request.request_location_history.clone().unwrap_or_default()
    }

    fn selects_all(&self) -> bool {
        let filter = RequestedHistory { minimum_interval_length: None, ..self.asked() };
        filter == RequestedHistory::default() && self.request.ext.trigger_ids.is_empty()
    }

    /// Takes in the answer to the request, and returns whether no page will follow.
    fn take_answer(&mut self, answer: &UeLocation, now: Duration) -> bool {
        let count = answer.location_history_data.as_ref().map_or(0, Vec::len) as u64;
        let stored = answer.location_history_status.as_ref().map(|status| status.stored_reports);
        let most = stored.into_iter().chain(self.asked().number_of_reports).min();
        self.is_held = match answer.ext.history_page {
            Some(page) => page.last,
            None => count == 0 || most.is_some_and(|most| count >= most),
        };
        if self.is_held || answer.ext.history_page.is_none() {
            // A link that is slow with the answer is as slow with each page.
            self.silence = SHORT_SILENCE + now.saturating_sub(self.last_sign) * 4;
        }
        self.is_held && count == 0
    }
}

impl Server {
    /// Notes how far a published page, or the answer to the request, has brought the transfer.
    pub(super) fn follow_transfer(
        &mut self,
        key: &DeviceKey,
        message: &UeLocation,
        arrival: Arrival,
    ) {
        let Some(device) = self.state.devices.get_mut(key) else { return };
        let Some(transfer) = &mut device.transfer else { return };
        let is_published = arrival == Arrival::Published;
        if is_published
            && message.location_history_data.is_none()
            && message.ext.history_page.is_none()
        {
            return;
        }
        let is_ours = !is_published || message.report_id == transfer.request.request_id;
        let is_over = if is_published {
            is_ours && message.ext.history_page.is_some_and(|page| page.last)
        } else {
            transfer.take_answer(message, self.now.uptime)
        };
        transfer.last_sign = self.now.uptime;
        if is_over {
            info!("{key} has sent what it was asked for");
            if transfer.selects_all() {
                device.owed.fetch = false;
                (device.said.status, device.said.backlog) = (Some(HistoryStatus::default()), 0);
            }
            device.transfer = None;
        }
    }

    /// Gives up on a transfer that has fallen silent, so that what is left is asked for.
    pub(super) fn watch_transfer(&mut self, key: &DeviceKey) {
        let Some(transfer) = self.state.devices.get(key).and_then(|d| d.transfer.as_ref()) else {
            return;
        };
        let deadline = transfer.last_sign + transfer.asked().pace() + transfer.silence;
        let has_all = transfer.is_held && transfer.selects_all();
        if self.is_due(deadline)
            && let Some(device) = self.state.devices.get_mut(key)
        {
            device.owed.fetch &= !has_all;
            device.transfer = None;
        }
    }
}
