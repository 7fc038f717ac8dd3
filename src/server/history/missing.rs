//! What a request is still missing from a device, given what the server holds and has been told
//! (TS 23.280 clause 10.9.3.9.2.2, step 2).

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::Timestamp;
use crate::protocol::http::wire::request::{LocationRequest, RequestExt, RequestedHistory};
use crate::server::common::Context;
use crate::server::devices::{Device, DeviceKey, Devices};
use crate::server::requesters::{Kind, Progress, Request, Requests, Target, TargetId};
use crate::server::store::Cursor;

/// A client that seems replaced or unused may be a second device, and has this long to show it.
const DISPENSABLE_WAIT: Duration = Duration::from_secs(5);

/// Whether to go on waiting for a device.
enum Verdict {
    Wait,
    Enough,
    /// Waiting is no use, and the answer may lack something for this reason.
    Incomplete(&'static str),
}

/// Whether the device's status covers any of the missing range. `None` if it has given none.
fn is_announced(progress: &Progress, device: &Device) -> Option<bool> {
    Some(progress.selection.may_be_in(device.reported.status.as_ref()?, progress.missing()))
}

/// Whether what is missing lies in a time of which the device has announced nothing.
fn is_ruled_out(progress: &Progress, device: &Device, is_out_of_reach: bool) -> bool {
    let missing = progress.missing();
    let is_past = device.reported.announced_until.is_some_and(|until| missing.end < until);
    // A device with a backlog sends a status unasked, so no status suggests no backlog. That is
    // trusted only while the device cannot be asked.
    let is_announced = is_announced(progress, device).unwrap_or(!is_out_of_reach);
    progress.wanted == Some(0)
        || missing.end < missing.start
        || device.reported.fetched.iter().any(|fetched| fetched.covers(missing))
        || (is_past && !is_announced)
}

/// Releases the targets that need wait no longer, and lists the others by device, oldest first.
pub(crate) fn still_waiting(
    cx: &mut Context,
    devices: &Devices,
    requests: &mut Requests,
) -> BTreeMap<DeviceKey, Vec<TargetId>> {
    let mut open: Vec<_> = requests.iter().filter(|(_, r)| r.waiting().next().is_some()).collect();
    open.sort_by_key(|(_, request)| request.created);
    let (mut waiting, mut settled) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    let mut dispensable = Vec::new();
    for (id, request) in open {
        let wait = (request.created + DISPENSABLE_WAIT).since(cx.now.time);
        let has_waited = cx.is_due(cx.now.uptime + wait);
        for (index, target) in request.waiting() {
            let (target_id, key) = ((id.clone(), index), &target.device);
            let verdict = judge(cx, devices, request, target);
            let has_nothing_to_add = devices.get(key).is_some_and(|device| match verdict {
                Verdict::Wait => has_waited || device.is_out_of_reach(cx.now.time),
                Verdict::Enough => !device.reported.has_reported(),
                Verdict::Incomplete(_) => true,
            });
            match verdict {
                _ if has_nothing_to_add && devices.is_dispensable(key) => {
                    dispensable.push(target_id)
                }
                Verdict::Wait => waiting.entry(target.device.clone()).or_default().push(target_id),
                Verdict::Enough => settled.push((target_id, None)),
                Verdict::Incomplete(reason) => settled.push((target_id, Some(reason))),
            }
        }
    }
    dispensable.iter().for_each(|target| requests.do_without(target));
    settled.iter().for_each(|(target, reason)| requests.stop_waiting(target, *reason));
    waiting
}

fn judge(cx: &Context, devices: &Devices, request: &Request, target: &Target) -> Verdict {
    const NOT_REGISTERED: &str = "the device is not registered";
    const NOT_CALLABLE: &str = "the device cannot be called";
    let is_stored_enough = request.kind == Kind::Location && !request.asked.refresh;
    let Some(device) = devices.get(&target.device) else {
        let is_enough = is_stored_enough || request.kind == Kind::History;
        return if is_enough { Verdict::Enough } else { Verdict::Incomplete(NOT_REGISTERED) };
    };
    let is_out_of_reach = device.is_out_of_reach(cx.now.time);
    let takes_no_calls = device.registration.as_ref().is_some_and(|it| !it.takes_calls());
    let obstacle = takes_no_calls.then_some(NOT_CALLABLE);
    let is_unregistered = device.registration.is_none();
    let Some(progress) = &target.history else {
        if is_stored_enough && (device.reported.current.is_some() || is_out_of_reach) {
            return Verdict::Enough;
        }
        return obstacle
            .or(is_unregistered.then_some(NOT_REGISTERED))
            .map_or(Verdict::Wait, Verdict::Incomplete);
    };
    // A device that stopped with a backlog hands it over when it starts again.
    let has_backlog = device.reported.backlog > 0 && is_announced(progress, device) == Some(true);
    let has_no_more = (obstacle.is_some() || is_unregistered) && !has_backlog;
    if has_no_more || is_ruled_out(progress, device, is_out_of_reach) {
        return Verdict::Enough;
    }
    obstacle.map_or(Verdict::Wait, Verdict::Incomplete)
}

/// A status that has just come shows which requests need nothing from the device.
pub(crate) fn apply_status(
    cx: &mut Context,
    devices: &Devices,
    requests: &mut Requests,
    key: &DeviceKey,
) {
    for id in requests.awaiting_history(key) {
        if requests
            .target(&id)
            .is_some_and(|(_, target)| may_be_at_device(cx, devices, target) == Some(false))
        {
            requests.stop_waiting(&id, None);
        }
    }
}

/// Whether the device may have a missing report, by its last status, if it has given one.
fn may_be_at_device(cx: &mut Context, devices: &Devices, target: &Target) -> Option<bool> {
    let (progress, device) = (target.history.as_ref()?, devices.get(&target.device)?);
    let is_announced = is_announced(progress, device)?;
    let newest_stored = device.reported.status.as_ref()?.end_time;
    let (true, Some(wanted), Some(floor)) = (is_announced, progress.wanted, newest_stored) else {
        return Some(is_announced);
    };
    // If only the newest N are wanted, the server may hold N that are newer than any at the device.
    let (from, most) = (progress.cursor, usize::try_from(wanted).unwrap_or(usize::MAX));
    let scan = cx.store.scan(device.number, from, Cursor::top_of(floor), most, |report| {
        progress.selection.matches(&report.trigger_id)
    });
    Some(scan.reports.len() < most)
}

/// What to ask the device for this target. Where no report seems missing, its status will do.
pub(crate) fn request_for(
    cx: &mut Context,
    devices: &Devices,
    requests: &Requests,
    id: &TargetId,
    addressee: &str,
) -> Option<LocationRequest> {
    let (Request { asked, kind, .. }, target) = requests.target(id)?;
    let seems_complete = may_be_at_device(cx, devices, target) == Some(false);
    let mut request = LocationRequest {
        request_id: Some(id.0.clone()),
        requested_mc_service_id: Some(target.mc_service_id.as_deref().unwrap_or(addressee).into()),
        requested_functional_alias_id: target.alias.clone(),
        requesting_mc_service_id: asked.ext.requesting_mc_service_id.clone(),
        requesting_functional_alias_id: asked.ext.requesting_functional_alias_id.clone(),
        ..LocationRequest::default()
    };
    match (&target.history, &asked.history) {
        (Some(progress), Some(history)) if progress.is_probed || !seems_complete => {
            request.request_location_history = Some(RequestedHistory {
                number_of_reports: progress.wanted,
                end_time: Some(progress.missing().end).filter(|&end| end < Timestamp::MAX),
                ..history.clone()
            });
            request.ext =
                RequestExt { trigger_ids: asked.ext.trigger_ids.clone(), cancel_history: false };
        }
        _ => request.request_history_status = (*kind != Kind::Location).then_some(true),
    }
    Some(request)
}
