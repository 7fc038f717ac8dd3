//! A configuration for each device, from one file of `lmc run` with `{n}` in it.

use std::collections::HashSet;
use std::path::Path;

use crate::agent::store::Durability;
use crate::daemon::{Config, Uplink};
use crate::input::source::GnssConfig;
use crate::protocol::http::Settings;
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
    pub settings: Settings,
    pub uplink: Uplink,
}

impl DeviceConfigs {
    pub fn load(path: &Path, devices: u32) -> Result<Self, FileError> {
        let model = TextFile::read(path)?;
        let read = |number: u32| {
            let text = model.text.replace(NUMBER, &number.to_string());
            Config::read(&TextFile { path: path.into(), text })
        };
        let Config { gnss, settings, .. } = read(1)?;
        if !settings.extensions {
            return Err(model.fault("server.extensions", "a fleet counts reports by their ext.id"));
        }
        if gnss.speed() > MAX_SPEED {
            return Err(model.fault("gnss.speed", format!("a fleet's is at most {MAX_SPEED}")));
        }
        let (mut members, mut stores) = (Vec::new(), HashSet::new());
        for number in 1..=devices {
            let Config { mut settings, uplink, .. } = read(number)?;
            if !stores.insert(settings.store.clone()) {
                let reason = format!("each device needs its own, as in \"stores/{NUMBER}.db\"");
                return Err(model.fault("store.path", reason));
            }
            // Real devices each have a disk, so the fleet does not wait for syncs of its one disk.
            (settings.durability, settings.keeps_notices) = (Durability::Unsynced, true);
            members.push(DeviceConfig { settings, uplink });
        }
        Ok(Self { members, gnss })
    }
}
