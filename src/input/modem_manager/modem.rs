//! The properties of one modem, as plain values.

use std::collections::HashMap;

use zbus::{OwnedVariant, Variant};

pub(super) const MODEM: &str = "org.freedesktop.ModemManager1.Modem";
pub(super) const MODEM_3GPP: &str = "org.freedesktop.ModemManager1.Modem.Modem3gpp";
pub(super) const LOCATION: &str = "org.freedesktop.ModemManager1.Modem.Location";
/// The properties that [`Modem::new`] reads.
pub(super) const WATCHED: [&str; 8] = [
    "State",
    "AccessTechnologies",
    "RegistrationState",
    "OperatorCode",
    "Capabilities",
    "Enabled",
    "SignalsLocation",
    "GpsRefreshRate",
];

pub(super) type Properties = HashMap<String, OwnedVariant>;

/// `MMModemLocationSource`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::input) enum LocationSource {
    Cell = 1,
    Nmea = 4,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(in crate::input) struct Modem {
    pub path: String,
    /// `MMModemState`.
    pub state: i32,
    pub access_technologies: u32,
    pub registration: Option<u32>,
    /// MCC and MNC, or nothing.
    pub operator: String,
    /// Sets of location sources.
    pub capabilities: u32,
    pub enabled: u32,
    pub signals_location: bool,
    pub gps_refresh_s: Option<u32>,
}

impl Modem {
    /// `None` for an object that is no modem.
    pub(super) fn new(path: &str, interfaces: &HashMap<String, Properties>) -> Option<Self> {
        interfaces.get(MODEM)?;
        let get = |interface: &str, name: &str| interfaces.get(interface)?.get(name);
        let number = |interface, name| get(interface, name)?.downcast_ref::<u32>().ok();
        let operator = get(MODEM_3GPP, "OperatorCode").and_then(|it| it.downcast_ref().ok());
        let signals = get(LOCATION, "SignalsLocation").and_then(|it| it.downcast_ref().ok());
        Some(Self {
            path: path.into(),
            state: get(MODEM, "State").and_then(|it| it.downcast_ref().ok()).unwrap_or(0),
            access_technologies: number(MODEM, "AccessTechnologies").unwrap_or(0),
            registration: number(MODEM_3GPP, "RegistrationState"),
            operator: operator.unwrap_or_default(),
            capabilities: number(LOCATION, "Capabilities").unwrap_or(0),
            enabled: number(LOCATION, "Enabled").unwrap_or(0),
            signals_location: signals.unwrap_or(false),
            gps_refresh_s: number(LOCATION, "GpsRefreshRate"),
        })
    }

    pub fn offers(&self, source: LocationSource) -> bool {
        self.capabilities & source as u32 != 0
    }

    pub fn has_enabled(&self, source: LocationSource) -> bool {
        self.enabled & source as u32 != 0
    }

    /// Why it cannot register until somebody acts.
    pub fn fault(&self) -> Option<&'static str> {
        match self.state {
            -1 => Some("it has failed, as one without a SIM does; mmcli --modem any says why"),
            2 => Some("its SIM is locked"),
            3 => Some("it is disabled; mmcli --modem any --enable enables it"),
            _ => None,
        }
    }
}

/// The `Location` property: what each source last gave, for those that give text.
#[derive(Debug, Default, PartialEq)]
pub(in crate::input) struct Location(Vec<(u32, String)>);

impl Location {
    pub(super) fn new<'a>(entries: impl Iterator<Item = (u32, &'a Variant<'a>)>) -> Self {
        Self(entries.filter_map(|(source, it)| Some((source, it.downcast_ref().ok()?))).collect())
    }

    pub fn get(&self, source: LocationSource) -> Option<&str> {
        self.0.iter().find(|(key, _)| *key == source as u32).map(|(_, text)| text.as_str())
    }
}
