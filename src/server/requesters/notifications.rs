//! Makes notifications. Each is written to the outbox once and sent from there, so that their order
//! and content hold across failures and restarts.

use tracing::warn;

use super::request::{Kind, Request, Stage};
use super::requests::Requests;
use super::right::Right;
use super::target::{Target, TargetState};
use crate::model::has_identity;
use crate::protocol::http::wire::information::{Notification, NotificationExt, UserLocation};
use crate::protocol::http::wire::location::HistoryEvent;
use crate::server::common::Context;
use crate::server::devices::reporting::News;
use crate::server::devices::{DeviceKey, Devices};
use crate::server::store::Cursor;

const REPORTS_IN_A_NOTIFICATION: usize = 500;
/// Past this, a subscriber loses the oldest.
const MAX_QUEUED: u64 = 10_000;

/// Queues one notification with what a request's targets have ready.
pub(crate) fn queue_ready(cx: &mut Context, devices: &Devices, id: &str, request: &mut Request) {
    if request.is_from_console() {
        // The console reads the store itself.
        for target in &mut request.targets {
            if !target.awaits_device() {
                target.state = TargetState::Delivered;
            }
            target.history.iter_mut().for_each(|p| p.cursor = Cursor::top_of(p.held_after));
        }
        request.stage = if request.has_delivered_all() { Stage::Closed } else { Stage::Open };
        return;
    }
    let (mut locations, mut room) = (Vec::new(), REPORTS_IN_A_NOTIFICATION);
    let owner = cx.settings.caller_named(&request.owner);
    for target in request.targets.iter_mut().filter(|target| target.is_ready()) {
        let right = Right::of(&cx.settings, owner.as_ref(), &request.asked, &target.device);
        if room > 0
            && let Some(location) = next_part(cx, devices, request.kind, target, &right, room)
        {
            room -= location.ext.location_history_data.as_ref().map_or(1, Vec::len);
            locations.push(location);
        }
    }
    queue(cx, id, request, locations);
    if request.has_more_to_queue() {
        // A long search goes on once others have had their turn.
        cx.wake_at(cx.now.uptime);
    }
}

/// Takes what a target has ready, which is at most `room` reports.
fn next_part(
    cx: &mut Context,
    devices: &Devices,
    kind: Kind,
    target: &mut Target,
    right: &Right,
    room: usize,
) -> Option<UserLocation> {
    let last_known = || devices.last_known(&cx.settings, &target.device);
    let mut location = target.answer.as_deref().cloned().unwrap_or_else(last_known);
    location.ext.location_history_status.take_if(|_| kind == Kind::Location);
    let device = devices.get(&target.device);
    if !right.covers_present(device) {
        location.set_top_level(HistoryEvent::default());
    }
    let awaits_device = target.awaits_device();
    let Some(progress) = &mut target.history else {
        (target.state, target.answer) = (TargetState::Delivered, None);
        return Some(location);
    };
    let mut floor = Cursor::bottom_of(progress.selection.span.start);
    if awaits_device {
        floor = floor.max(Cursor::top_of(progress.held_after));
    }
    let most = progress.wanted.map_or(room, |wanted| wanted.min(room as u64) as usize);
    let is_selected = |report: &HistoryEvent| {
        progress.selection.matches(&report.trigger_id) && right.covers(device, report)
    };
    let number = device.map_or(0, |device| device.number);
    let scan = cx.store.scan(number, progress.cursor, floor, most, is_selected);
    progress.cursor = scan.stopped_at.unwrap_or(floor);
    progress.wanted = progress.wanted.map(|wanted| wanted - scan.reports.len() as u64);
    let is_complete = progress.wanted == Some(0) || (scan.stopped_at.is_none() && !awaits_device);
    if is_complete {
        target.state = TargetState::Delivered;
    }
    let is_worth_telling = is_complete || !scan.reports.is_empty();
    location.ext.location_history_data = Some(scan.reports);
    is_worth_telling.then_some(location)
}

/// Adds a notification, unless there is nothing to say. It is the last if no more can come.
pub(crate) fn queue(
    cx: &mut Context,
    id: &str,
    request: &mut Request,
    locations: Vec<UserLocation>,
) {
    let is_last = request.stage == Stage::Open && request.has_delivered_all();
    if locations.is_empty() && !is_last {
        return;
    }
    request.queued += 1;
    let is_request = request.kind != Kind::Subscription;
    let notification = Notification {
        locations,
        requesting_mc_service_id: request.asked.ext.requesting_mc_service_id.clone(),
        requesting_functional_alias_id: request.asked.ext.requesting_functional_alias_id.clone(),
        subscription_id: (!is_request).then(|| id.to_owned()),
        ext: NotificationExt {
            request_id: is_request.then(|| id.to_owned()),
            number: Some(request.queued),
            last: is_request.then_some(is_last),
            incomplete: request.incomplete.clone().filter(|_| is_last),
        },
    };
    cx.store.add_notification(id, request.queued, &notification);
    if is_last {
        request.stage = Stage::Closed;
    }
    if request.queued - request.delivered > MAX_QUEUED {
        request.delivered += 1;
        cx.store.drop_notifications(id, request.delivered);
        if request.incomplete.replace("notifications were dropped".into()).is_none() {
            warn!("{} takes notifications too slowly, and loses the oldest ({id})", request.owner);
        }
    }
}

/// Tells the subscribers of a device what is new (TS 23.280 clause 10.9.2.7).
pub(crate) fn tell_subscribers(
    cx: &mut Context,
    devices: &Devices,
    requests: &mut Requests,
    key: &DeviceKey,
    news: &News,
) {
    if news.current.is_none() && news.history.is_empty() {
        return;
    }
    for id in subscriptions_to(cx, devices, requests, key) {
        let Some(subscription) = requests.get_mut(&id) else { continue };
        let owner = cx.settings.caller_named(&subscription.owner);
        let right = Right::of(&cx.settings, owner.as_ref(), &subscription.asked, key);
        let is_covered = |report: &&HistoryEvent| right.covers(devices.get(key), report);
        let mut location = devices.last_known(&cx.settings, key);
        // A live report without a time is of the present, in which the device has the alias.
        if let Some(current) =
            news.current.as_ref().filter(|it| it.loc_timestamp.is_none() || is_covered(it))
        {
            let mut location = location.clone();
            location.set_top_level(current.clone());
            location.ext.location_history_status.clone_from(&news.status);
            queue(cx, &id, subscription, vec![location]);
        }
        location.ext.location_history_status = None;
        // The top level is only where the device is, and must not pass for that report again.
        (location.ext.report.id, location.ext.trigger_id) = Default::default();
        let history = Vec::from_iter(news.history.iter().filter(is_covered));
        for page in history.chunks(REPORTS_IN_A_NOTIFICATION) {
            let mut location = location.clone();
            location.ext.location_history_data = Some(page.iter().copied().cloned().collect());
            queue(cx, &id, subscription, vec![location]);
        }
    }
}

/// The ids of the open subscriptions that name a device, and whose owners may locate it.
fn subscriptions_to(
    cx: &Context,
    devices: &Devices,
    requests: &Requests,
    key: &DeviceKey,
) -> Vec<String> {
    let user = cx.settings.users.get(&key.user);
    let Some((user, device)) = user.zip(devices.get(key)) else { return Vec::new() };
    requests.ids_where(|request| {
        let is_open = request.kind == Kind::Subscription && request.stage == Stage::Open;
        let Some(caller) = is_open.then(|| cx.settings.caller_named(&request.owner)).flatten()
        else {
            return false;
        };
        let asked = &request.asked;
        let mut aliases =
            asked.aliases.iter().filter(|a| has_identity(&device.reported.aliases, a));
        let is_named = asked.users.iter().any(|id| has_identity(&user.ids, id))
            || asked.groups.iter().any(|group| has_identity(&user.groups, group));
        let may_see = caller.may_locate_user(user);
        (is_named && may_see) || aliases.any(|alias| may_see || caller.may_locate(alias))
    })
}
