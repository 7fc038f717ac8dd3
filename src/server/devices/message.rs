//! Reading an MCUELocation. Its top level may be a live report, or only say where the device was
//! when it sent a status or a page of history.

use std::sync::Arc;

use crate::model::{Emergency, Timestamp, TriggerKind};
use crate::protocol::http::wire::location::{
    HistoryEvent, HistoryEventExt, ReportType, UeLocation,
};

use crate::support::json::Invalid;
use crate::support::json::check_id;
use crate::support::limits::MAX_TRIGGERS;

const MAX_NEIGHBOURS: usize = 256;

/// How a message came. Only a published one is acknowledged, and so leaves the device's store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    Published,
    /// Published, as a page of only some items. A report that goes without its position stays stored.
    Narrowed,
    /// The answer to a location request that the server made at this time.
    Located(Timestamp),
    /// The answer to any other request, whose top level is no report.
    Answered(Timestamp),
}

impl Arrival {
    pub fn is_published(self) -> bool {
        matches!(self, Self::Published | Self::Narrowed)
    }

    pub fn asked(self) -> Option<Timestamp> {
        match self {
            Self::Located(asked) | Self::Answered(asked) => Some(asked),
            Self::Published | Self::Narrowed => None,
        }
    }
}

/// The top level of a message, in the form that reports are kept in.
pub(crate) fn top_level(message: &UeLocation) -> HistoryEvent {
    HistoryEvent {
        trigger_id: message.trigger_id.clone(),
        loc_timestamp: message.loc_timestamp,
        location_data: message.location_data.clone(),
        ext: HistoryEventExt {
            measurement_code: message.ext.measurement_code,
            triggered_at: message.ext.triggered_at,
            report_type: message.report_type.filter(|&kind| kind == ReportType::Emergency),
            history_report: false,
            inter_rat_type: message.inter_rat_type,
            id: message.ext.id.clone(),
        },
    }
}

/// When the device made a report, by its own clock. Without extensions, that is the time of the fix.
pub(crate) fn made_at(report: &HistoryEvent) -> Option<Timestamp> {
    report.ext.triggered_at.or(report.loc_timestamp)
}

/// Whether the top level is a report, and not just where a status or a page was sent from.
pub(crate) fn is_report(message: &UeLocation, arrival: Arrival) -> bool {
    let is_triggered = !message.trigger_id.is_empty()
        && !has_trigger(message, TriggerKind::Reconnected)
        && !has_trigger(message, TriggerKind::OnDemand);
    let is_only_status = (message.location_history_status.is_some() && !is_triggered)
        || has_trigger(message, TriggerKind::Reconnected);
    let is_empty = message.location_data.is_none() && message.trigger_id.is_empty();
    let is_about_history = matches!(arrival, Arrival::Answered(_))
        || message.location_history_data.is_some()
        || message.ext.history_cancelled.is_some();
    // A device may give every message an id, so that alone makes none a report.
    let is_named_report = message.ext.id.is_some() && is_triggered && arrival.is_published();
    // Without an id, the triggers above a page of alerts may only repeat those in it.
    let mut page = message.location_history_data.iter().flatten();
    let is_own_alert = is_alert(&message.trigger_id)
        && (message.ext.id.is_some() || !page.any(|report| is_alert(&report.trigger_id)));
    is_named_report
        || is_own_alert
        || !(is_about_history || is_only_status || (is_empty && message.ext.id.is_none()))
}

pub(crate) fn has_trigger(message: &UeLocation, kind: TriggerKind) -> bool {
    let name = kind.to_string();
    message.trigger_id.iter().any(|id| **id == name)
}

/// Whether these are the triggers of a report of one of the four emergency events.
pub(crate) fn is_alert(trigger_ids: &[Arc<str>]) -> bool {
    trigger_ids.iter().any(|id| Emergency::ALL.iter().any(|emergency| emergency.name() == &**id))
}

/// Whether it is a page of late alerts, which a device sends by itself, even during a transfer.
pub(crate) fn is_unasked_alerts(message: &UeLocation) -> bool {
    let page = message.location_history_data.as_deref().unwrap_or_default();
    message.report_id.is_none()
        && message.ext.history_page.is_none_or(|page| page.number == 1)
        && !page.is_empty()
        && page.iter().all(|report| is_alert(&report.trigger_id))
}

/// Bounds what the server keeps in memory, or indexes, of a message.
pub(crate) fn check_sizes(message: &UeLocation) -> Result<(), Invalid> {
    let texts = [
        ("mclocClientId", &message.client_id),
        ("mcServiceUELabel", &message.ue_label),
        ("functionalAlias", &message.functional_alias),
        ("reportId", &message.report_id),
    ];
    for (member, text) in texts {
        check_id(member, text.as_deref().unwrap_or_default())?;
    }
    for alias in &message.ext.functional_aliases {
        check_id("ext.functionalAliases", alias)?;
    }
    check_report(&top_level(message))?;
    let mut page = message.location_history_data.iter().flatten().enumerate();
    page.try_for_each(|(index, report)| {
        check_report(report).map_err(|mut invalid| {
            invalid.member.splice(..0, ["locationHistoryData".into(), index.to_string()]);
            invalid
        })
    })
}

fn check_report(report: &HistoryEvent) -> Result<(), Invalid> {
    if report.trigger_id.len() > MAX_TRIGGERS {
        return Err(Invalid::new("triggerId", format!("has more than {MAX_TRIGGERS} items")));
    }
    let cells = report
        .location_data
        .as_ref()
        .map(|l| l.neighbouring_ecgi.len() + l.neighbouring_ncgi.len());
    if cells > Some(MAX_NEIGHBOURS) {
        return Err(Invalid::new(
            "locationData",
            format!("has more than {MAX_NEIGHBOURS} neighbours"),
        ));
    }
    report.trigger_id.iter().try_for_each(|id| check_id("triggerId", id))?;
    check_id("ext.id", report.ext.id.as_deref().unwrap_or_default())
}
