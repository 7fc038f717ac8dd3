//! A configuration for each device, from one file of `lmc run` with `{n}` in it.

use std::collections::HashSet;
use std::path::Path;

use crate::daemon::{Config, Destination, FleetMember};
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
    pub destination: Box<dyn Destination>,
    pub member: FleetMember,
}

impl DeviceConfigs {
    pub fn load(path: &Path, devices: u32) -> Result<Self, FileError> {
        let model = TextFile::read(path)?;
        let read = |number: u32| {
            let text = model.text.replace(NUMBER, &number.to_string());
            let file = TextFile { path: path.into(), text };
            let Config { destinations, gnss, .. } = Config::read(&file)?;
            let Ok([mut destination]) = <[_; 1]>::try_from(destinations) else {
                return Err(file.fault("", "a fleet reports to one destination"));
            };
            let member = destination.join_fleet(&file)?;
            Ok((DeviceConfig { destination, member }, gnss))
        };
        let (_, gnss) = read(1)?;
        if gnss.speed() > MAX_SPEED {
            return Err(model.fault("gnss.speed", format!("a fleet's is at most {MAX_SPEED}")));
        }
        let (mut members, mut stores) = (Vec::new(), HashSet::new());
        for number in 1..=devices {
            let (device, _) = read(number)?;
            if !stores.insert(device.member.store.clone()) {
                let reason = format!("each device needs its own, as in \"stores/{NUMBER}.db\"");
                return Err(model.fault("store.path", reason));
            }
            members.push(device);
        }
        Ok(Self { members, gnss })
    }
}
