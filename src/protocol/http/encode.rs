//! The core's messages as MCUELocation.

use super::settings::Settings;
use super::wire::location::{
    HistoryCancelled, HistoryEvent, HistoryPage, UeLocation, UeLocationExt,
};
use crate::agent::Core;
use crate::model::{Cancelled, Message, ReplyTo, Timestamp, is_same_identity};

const HOUR_MS: i64 = 3_600_000;

pub(super) fn ue_location(message: Message, core: &Core, settings: &Settings) -> UeLocation {
    let Message { report, id, reply_to, backlog, page, cancelled } = message;
    let ReplyTo { request_id, requesting_user, alias, .. } = reply_to.unwrap_or_default();
    let aliases = core.aliases();
    let mut location = UeLocation {
        client_id: Some(core.client_id().to_owned()),
        ue_label: settings.ue_label.clone(),
        functional_alias: alias
            .filter(|asked| aliases.iter().any(|active| is_same_identity(active, asked)))
            .or(aliases.last().cloned()),
        report_id: request_id,
        location_history_status: backlog.map(Into::into),
        location_history_data: page
            .as_ref()
            .map(|page| page.reports.iter().map(HistoryEvent::from).collect()),
        ..UeLocation::from(&report)
    };
    let ext = &mut location.ext;
    ext.id = id.map(|id| id.to_string());
    ext.mc_service_ids.clone_from(&settings.mc_service_ids);
    ext.functional_aliases = aliases.to_vec();
    ext.requesting_mc_service_id = requesting_user;
    ext.history_page = page.map(|page| HistoryPage { number: page.number, last: page.is_last });
    ext.history_cancelled =
        cancelled.map(|Cancelled { sent, remaining }| HistoryCancelled { sent, remaining });
    if !settings.extensions {
        location.strip_extensions();
    }
    location
}

/// What the next reports are likely to say too. No position is in it, and of the time only the hour.
pub(super) fn constant_part(location: &UeLocation) -> UeLocation {
    let id_prefix = location.ext.id.as_deref().map(|id| id.trim_end_matches(char::is_numeric));
    UeLocation {
        client_id: location.client_id.clone(),
        ue_label: location.ue_label.clone(),
        functional_alias: location.functional_alias.clone(),
        report_type: location.report_type,
        trigger_id: location.trigger_id.clone(),
        loc_timestamp: location
            .loc_timestamp
            .map(|time| Timestamp::from_millis(time.millis() / HOUR_MS * HOUR_MS)),
        ext: UeLocationExt {
            id: id_prefix.map(Into::into),
            mc_service_ids: location.ext.mc_service_ids.clone(),
            functional_aliases: location.ext.functional_aliases.clone(),
            ..UeLocationExt::default()
        },
        ..UeLocation::default()
    }
}
