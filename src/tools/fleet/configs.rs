//! A configuration for each device, from one file of `lmc run` with `{n}` in it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::agent::store::Durability;
use crate::daemon::{Config, Peer};
use crate::input::source::GnssConfig;
use crate::support::file::{FileError, TextFile};

/// Stands for the device's number, from 1.
pub(super) const NUMBER: &str = "{n}";
const MAX_SPEED: f64 = 1000.0;

pub(crate) struct DeviceConfigs {
    pub(super) members: Vec<DeviceConfig>,
    /// The first device's. All drive along the same log.
    pub(super) gnss: GnssConfig,
}

pub(super) struct DeviceConfig {
    pub peer: Peer,
    pub store: PathBuf,
    pub takes_callbacks: bool,
    /// If not, there is no use in waiting for stored reports to be acknowledged.
    pub hands_over_history: bool,
}

impl DeviceConfig {
    /// Real devices each have a disk, so the fleet does not wait for syncs of its one disk.
    fn new(mut peer: Peer) -> Self {
        let (store, takes_callbacks, hands_over_history) = match &mut peer {
            Peer::Http(settings, uplink) => {
                (settings.durability, settings.keeps_notices) = (Durability::Unsynced, true);
                (settings.store.clone(), uplink.callbacks.is_some(), true)
            }
            #[cfg(feature = "sip")]
            Peer::Sip(peer) => {
                let core = &mut peer.settings.core;
                (core.durability, core.keeps_notices) = (Durability::Unsynced, true);
                (
                    core.store.clone(),
                    false,
                    core.capabilities.handover != crate::agent::Handover::None,
                )
            }
        };
        Self { peer, store, takes_callbacks, hands_over_history }
    }
}

impl DeviceConfigs {
    pub fn load(path: &Path, devices: u32) -> Result<Self, FileError> {
        let model = TextFile::read(path)?;
        let read = |number: u32| {
            let text = model.text.replace(NUMBER, &number.to_string());
            Config::read(&TextFile { path: path.into(), text })
        };
        let Config { gnss, peer, .. } = read(1)?;
        if matches!(&peer, Peer::Http(settings, _) if !settings.extensions) {
            return Err(model.fault("server.extensions", "a fleet counts reports by their ext.id"));
        }
        if gnss.speed() > MAX_SPEED {
            return Err(model.fault("gnss.speed", format!("a fleet's is at most {MAX_SPEED}")));
        }
        let (mut members, mut stores) = (Vec::new(), HashSet::new());
        for number in 1..=devices {
            let member = DeviceConfig::new(read(number)?.peer);
            if !stores.insert(member.store.clone()) {
                let reason = format!("each device needs its own, as in \"stores/{NUMBER}.db\"");
                return Err(model.fault("store.path", reason));
            }
            members.push(member);
        }
        Ok(Self { members, gnss })
    }
}
