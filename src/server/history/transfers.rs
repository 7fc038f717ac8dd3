//! The running transfers, at most one for each device, and the requests that each of them serves.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::{info, warn};

use super::transfer::{Owner, Phase, Step, Transfer};
use crate::model::Timestamp;
use crate::server::common::Context;
use crate::server::devices::{DeviceKey, Devices};
use crate::server::requesters::{Requests, TargetState};

/// How often in a row a device may answer, bring nothing new and fall silent.
const MAX_STALLS: u32 = 5;
/// A request shares another's transfer if its pages come at least this often.
const SLOWEST_SHARED_PACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Transfers(BTreeMap<DeviceKey, Transfer>);

impl Transfers {
    pub fn get(&self, key: &DeviceKey) -> Option<&Transfer> {
        self.0.get(key)
    }

    pub fn get_mut(&mut self, key: &DeviceKey) -> Option<&mut Transfer> {
        self.0.get_mut(key)
    }

    /// The new transfer replaces the device's running transfer.
    pub fn start(&mut self, key: &DeviceKey, transfer: Transfer) {
        self.0.insert(key.clone(), transfer);
    }

    pub fn end(&mut self, key: &DeviceKey) -> Option<Transfer> {
        self.0.remove(key)
    }

    /// Ends the device's transfer only if it is still the one of this number.
    pub fn end_numbered(&mut self, key: &DeviceKey, number: u64) -> Option<Transfer> {
        self.get(key).filter(|transfer| transfer.number == number)?;
        self.end(key)
    }

    pub fn retain_devices(&mut self, devices: &Devices) {
        self.0.retain(|key, _| devices.get(key).is_some());
    }

    /// Narrows the missing range of the transfer's owner, and of every other request whose missing
    /// reports it selects. Call this once the message's reports are stored.
    pub fn advance(
        &mut self,
        devices: &mut Devices,
        requests: &mut Requests,
        key: &DeviceKey,
        step: Step,
    ) {
        let Some(transfer) = self.get(key) else { return };
        for id in requests.awaiting_history(key) {
            let Some(target) = requests.target_mut(&id) else { continue };
            let is_owner = transfer.is_owned_by(&id.0);
            if let Some(progress) =
                target.history.as_mut().filter(|p| is_owner || transfer.serves(p))
            {
                progress.held_after =
                    progress.held_after.min(step.oldest.unwrap_or(Timestamp::MAX));
                if step.is_whole && (is_owner || transfer.fetches_whole().is_some()) {
                    target.state = TargetState::Ready;
                }
            }
        }
        if step.is_over {
            if let Some((span, device)) = transfer.fetches_whole().zip(devices.get_mut(key)) {
                device.note_fetched(span);
            }
            info!("{key} has sent what it was asked for");
            self.end(key);
        }
    }

    /// Ends the transfers that have fallen silent, so that what is left is asked for.
    pub fn end_silent(&mut self, cx: &mut Context, devices: &mut Devices, requests: &mut Requests) {
        let is_silent = |key: &DeviceKey, transfer: &mut Transfer| {
            devices.get(key).is_some_and(|device| device.retry.call.is_none())
                && cx.is_due(transfer.deadline())
        };
        for (key, transfer) in Vec::from_iter(self.0.extract_if(.., is_silent)) {
            let Some(device) = devices.get_mut(&key) else { continue };
            match (transfer.phase(), transfer.fetches_whole()) {
                (Phase::Repeating, Some(span)) => device.note_fetched(span),
                (Phase::Paging, _) if device.stalled_transfers < MAX_STALLS => {
                    device.stalled_transfers += 1
                }
                (Phase::Paging, _) => {
                    warn!("{key} answers, but sends no more of its stored reports");
                    device.stalled_transfers = 0;
                    abandon(devices, requests, &key, &transfer, "the device stopped sending");
                }
                _ => {}
            }
        }
    }

    /// The device has refused to start the transfer of this number.
    pub fn handle_refusal(
        &mut self,
        devices: &mut Devices,
        requests: &mut Requests,
        key: &DeviceKey,
        number: u64,
        reason: &str,
    ) {
        if let Some(transfer) = self.end_numbered(key, number) {
            abandon(devices, requests, key, &transfer, reason);
        }
    }

    /// Carries out the cancels that had to wait for other requests.
    pub fn end_cancelled(&mut self, devices: &mut Devices, requests: &Requests) {
        let is_unneeded = |key: &DeviceKey, transfer: &mut Transfer| {
            transfer.is_cancelled && requests.awaiting_history(key).is_empty()
        };
        for (key, _) in self.0.extract_if(.., is_unneeded) {
            if let Some(device) = devices.get_mut(&key) {
                device.pending.cancel = true;
            }
        }
    }

    /// Whether some request still waits for the device's transfer, and would not rather have one
    /// of its own.
    pub fn is_of_use(&self, requests: &Requests, key: &DeviceKey) -> bool {
        let Some(transfer) = self.get(key) else { return false };
        requests.awaiting_history(key).iter().filter_map(|id| requests.target(id)).any(
            |(request, target)| {
                target.history.as_ref().is_some_and(|progress| transfer.serves(progress))
                    && transfer.pace() <= request.pace().max(SLOWEST_SHARED_PACE)
            },
        )
    }

    /// Whether the device may be asked for a new transfer. A paced one may last for days, so it
    /// holds up no other once its own request has ended.
    pub fn may_start(&self, requests: &Requests, key: &DeviceKey) -> bool {
        let Some(transfer) = self.get(key) else { return true };
        let Owner::Target(owner) = &transfer.owner else { return false };
        let is_awaited = requests.target(owner).is_some_and(|(_, target)| target.awaits_device());
        !(transfer.pace().is_zero() || is_awaited || self.is_of_use(requests, key))
    }
}

/// Stops asking for what a transfer was to bring.
fn abandon(
    devices: &mut Devices,
    requests: &mut Requests,
    key: &DeviceKey,
    transfer: &Transfer,
    reason: &str,
) {
    match (&transfer.owner, devices.get_mut(key)) {
        (Owner::Target(target), _) => requests.stop_waiting(target, Some(reason)),
        (Owner::Fetch, Some(device)) => device.pending.fetch.set_due(false),
        _ => {}
    }
}
