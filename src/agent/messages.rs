//! The MCUELocation messages that the agent sends.

use super::outbox::Answering;
use super::transfer::Page;
use super::{Agent, Now};
use crate::model::{Fired, Items, Recorded, Report, TriggerKind};
use crate::protocol::http::wire::location::{HistoryEvent, HistoryPage, UeLocation};

impl Agent {
    pub(super) fn report_message(
        &self,
        recorded: &Recorded,
        answering: Option<&Answering>,
    ) -> UeLocation {
        let mut message = self.message(&recorded.report, answering);
        message.ext.id = Some(recorded.id.to_string());
        message
    }

    /// The current location, as the top level of a status or a page. With reporting cancelled it
    /// has no position, unless `is_position_asked`.
    pub(super) fn location_message(
        &self,
        now: Now,
        trigger: Option<TriggerKind>,
        answering: Option<&Answering>,
        is_position_asked: bool,
    ) -> UeLocation {
        let no_items = (self.configuration.is_cancelled && !is_position_asked).then(Items::default);
        let items = no_items.or(answering.and_then(|answering| answering.items));
        let triggers = Vec::from_iter(trigger.map(Fired::built_in));
        self.message(&self.current_location(now, triggers, items), answering)
    }

    pub(super) fn with_status(&mut self, now: Now, message: UeLocation) -> UeLocation {
        UeLocation {
            location_history_status: Some(self.ledger.backlog(now.uptime).into()),
            ..message
        }
    }

    /// The last step before any message is sent.
    pub(super) fn finish(&self, mut message: UeLocation) -> UeLocation {
        if !self.settings.extensions {
            message.strip_extensions();
        }
        message
    }

    fn message(&self, report: &Report, answering: Option<&Answering>) -> UeLocation {
        let Answering { request_id, requesting_user, alias, .. } =
            answering.cloned().unwrap_or_default();
        let aliases = &self.ledger.session().aliases;
        let mut message = UeLocation {
            client_id: Some(self.client_id.clone()),
            ue_label: self.settings.ue_label.clone(),
            functional_alias: alias
                .filter(|asked| aliases.contains(asked))
                .or_else(|| aliases.last().cloned()),
            report_id: request_id,
            ..report.into()
        };
        message.ext.mc_service_ids.clone_from(&self.settings.mc_service_ids);
        message.ext.functional_aliases.clone_from(aliases);
        message.ext.requesting_mc_service_id = requesting_user;
        message
    }
}

pub(super) fn with_page(
    mut message: UeLocation,
    page: &Page,
    answering: Option<&Answering>,
) -> UeLocation {
    let event = |recorded: &Recorded| match answering.and_then(|answering| answering.items) {
        None => HistoryEvent::from(recorded),
        Some(items) => {
            let mut narrowed = recorded.clone();
            narrowed.report.location.retain(items);
            HistoryEvent::from(&narrowed)
        }
    };
    message.location_history_data = Some(page.reports.iter().map(event).collect());
    message.ext.history_page = Some(HistoryPage { number: page.number, last: page.is_last });
    message
}
