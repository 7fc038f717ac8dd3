//! How much of a device's reports a requester may have.

use crate::model::has_identity;
use crate::protocol::http::wire::information::InformationRequest;
use crate::protocol::http::wire::location::HistoryEvent;
use crate::server::common::access::Caller;
use crate::server::common::settings::Settings;
use crate::server::devices::{Device, DeviceKey};

pub(super) enum Right {
    ToUser,
    /// Only to the reports that the device made under one of these functional aliases.
    ToAliases(Vec<String>),
}

impl Right {
    pub fn of(
        settings: &Settings,
        caller: Option<&Caller>,
        asked: &InformationRequest,
        key: &DeviceKey,
    ) -> Self {
        let Some(caller) = caller else { return Self::ToAliases(Vec::new()) };
        if settings.user_for(caller, &key.user).is_ok() {
            return Self::ToUser;
        }
        Self::ToAliases(asked.aliases.iter().filter(|it| caller.may_locate(it)).cloned().collect())
    }

    pub fn covers(&self, device: Option<&Device>, report: &HistoryEvent) -> bool {
        match self {
            Self::ToUser => true,
            Self::ToAliases(aliases) => {
                device.is_some_and(|device| device.reported.tenures.cover(aliases, report))
            }
        }
    }

    /// Whether it covers where the device is now.
    pub fn covers_present(&self, device: Option<&Device>) -> bool {
        match self {
            Self::ToUser => true,
            Self::ToAliases(aliases) => device.is_some_and(|it| {
                it.reported.aliases.iter().any(|held| has_identity(aliases, held))
            }),
        }
    }
}
