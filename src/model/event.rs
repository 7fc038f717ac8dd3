//! What the MC client and the radio tell the agent. One parser serves the command line, the control
//! socket and scenarios.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::{Plmn, RadioUpdate, Technology};

const MAX_NEIGHBOURS: usize = 32;
const MAX_ALIAS_BYTES: usize = 256;

/// Something that happened on the device.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// An emergency begins, or goes on in another way.
    Emergency(Emergency),
    /// The emergency is over.
    EmergencyEnd,
    /// A group call that is no emergency begins.
    GroupCall,
    /// A private call that is no emergency begins.
    PrivateCall,
    /// A functional alias was activated.
    AliasOn(String),
    /// A functional alias was deactivated.
    AliasOff(String),
    /// The network is gone: the agent makes no call until [`Event::LinkUp`].
    LinkDown,
    /// The network is back.
    LinkUp,
    /// The cell or a broadcast area changed.
    Radio(RadioUpdate),
    /// The modem is registered in a network.
    ModemRegistered,
    /// The modem is registered in no network.
    ModemUnregistered,
}

/// The four emergency events of TS 23.280 clause 10.9.3.9.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Emergency {
    /// An emergency alert.
    Alert,
    /// An emergency group call.
    GroupCall,
    /// An emergency private call.
    PrivateCall,
    /// An imminent peril call.
    ImminentPeril,
}

impl Emergency {
    pub(crate) const ALL: [Self; 4] =
        [Self::Alert, Self::GroupCall, Self::PrivateCall, Self::ImminentPeril];

    /// The event's name, which is its trigger id too.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Alert => "emergency-alert",
            Self::GroupCall => "emergency-group-call",
            Self::PrivateCall => "emergency-private-call",
            Self::ImminentPeril => "imminent-peril-call",
        }
    }
}

/// Why a name and its keys are no event.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct EventError {
    /// The key at fault; `None` where it is the name, or a key is missing.
    pub(crate) key: Option<String>,
    pub(crate) message: String,
}

impl Event {
    pub(crate) const NAMES: [&str; 12] = [
        "emergency-alert",
        "emergency-group-call",
        "emergency-private-call",
        "imminent-peril-call",
        "emergency-end",
        "group-call",
        "private-call",
        "alias-on",
        "alias-off",
        "link-down",
        "link-up",
        "radio",
    ];

    /// Reads an event as `lmc event` takes it.
    ///
    /// ```
    /// let keys = [("mcc", "001"), ("mnc", "01"), ("eci", "00a1f30d")];
    /// assert!(matches!(mcloc::Event::parse("radio", keys), Ok(mcloc::Event::Radio(_))));
    /// ```
    pub fn parse<'a>(
        name: &str,
        keys: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, EventError> {
        let mut keys = Keys { left: keys.into_iter().collect(), known: Vec::new() };
        let event = match name {
            "emergency-end" => Self::EmergencyEnd,
            "group-call" => Self::GroupCall,
            "private-call" => Self::PrivateCall,
            "alias-on" => Self::AliasOn(keys.alias()?),
            "alias-off" => Self::AliasOff(keys.alias()?),
            "link-down" => Self::LinkDown,
            "link-up" => Self::LinkUp,
            "radio" => Self::Radio(keys.radio()?),
            _ => match Emergency::ALL.into_iter().find(|emergency| emergency.name() == name) {
                Some(emergency) => Self::Emergency(emergency),
                None => {
                    let names = Self::NAMES.join(", ");
                    return Err(fault(None, format!("unknown event {name:?}; there are {names}")));
                }
            },
        };
        if let Some(key) = keys.left.keys().next() {
            let known = if keys.known.is_empty() { "none".into() } else { keys.known.join(", ") };
            return Err(fault(Some(key), format!("{name} has no key {key:?}; it takes {known}")));
        }
        if event == Self::Radio(RadioUpdate::default()) {
            return Err(fault(None, format!("radio needs one of {}", keys.known.join(", "))));
        }
        Ok(event)
    }

    /// Like [`parse`](Self::parse), for a scenario or a socket, which have numbers and lists too.
    pub(crate) fn from_members(
        name: &str,
        members: &Map<String, Value>,
    ) -> Result<Self, EventError> {
        let keys: Vec<_> = members.iter().map(|(key, value)| (key, text_of(value))).collect();
        // A bare 100 could be meant as hex or as decimal.
        let is_ambiguous = |key: &&String| {
            members[*key].is_number()
                && !["mcc", "mnc", "mbms-sai", "mbsfn-area"].contains(&key.as_str())
        };
        if let Some(key) = members.keys().find(is_ambiguous).filter(|_| name == "radio") {
            return Err(fault(
                Some(key),
                format!("{key} must be in quotes, as in \"001\" or \"2b1c\""),
            ));
        }
        Self::parse(name, keys.iter().map(|(key, text)| (key.as_str(), text.as_str())))
    }
}

fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text_of).collect::<Vec<_>>().join(","),
        Value::Null => "none".into(),
        other => other.to_string(),
    }
}

fn fault(key: Option<&str>, message: String) -> EventError {
    EventError { key: key.map(str::to_owned), message }
}

/// An event's keys. Those still left after reading are unknown.
struct Keys<'a> {
    left: BTreeMap<&'a str, &'a str>,
    known: Vec<&'static str>,
}

impl<'a> Keys<'a> {
    fn take<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&'a str) -> Result<T, String>,
    ) -> Result<Option<T>, EventError> {
        self.known.push(key);
        let value = self.left.remove(key).map(|text| parse(text.trim()));
        value.transpose().map_err(|why| fault(Some(key), format!("{key}: {why}")))
    }

    fn alias(&mut self) -> Result<String, EventError> {
        let alias = self.take("alias", |text| match text.len() {
            1..=MAX_ALIAS_BYTES => Ok(text.to_owned()),
            _ => Err(format!("must have 1 to {MAX_ALIAS_BYTES} bytes")),
        })?;
        alias.ok_or_else(|| fault(None, "the key alias is missing".into()))
    }

    fn radio(&mut self) -> Result<RadioUpdate, EventError> {
        let mut update = RadioUpdate { plmn: self.plmn()?, ..RadioUpdate::default() };
        update.tac = self.take("tac", |text| hex(text, 6))?;
        let cell_keys =
            [(Technology::Lte, "eci", "neighbour-eci"), (Technology::Nr, "nci", "neighbour-nci")];
        for (technology, serving_key, neighbours_key) in cell_keys {
            let id = self.take(serving_key, |text| hex(text, technology.cell_digits()))?;
            update.serving.extend(id.map(|id| (technology, id)));
            if let Some(cells) = self.take(neighbours_key, |text| neighbours(text, technology))? {
                update.neighbours.get_or_insert_default().extend(cells);
            }
        }
        update.mbms_sai = self.take("mbms-sai", |text| or_none(text, |t| decimal(t, u16::MAX)))?;
        update.mbsfn_area =
            self.take("mbsfn-area", |text| or_none(text, |t| decimal(t, u8::MAX)))?;
        update.mbs_fsa = self.take("mbs-fsa", |text| or_none(text, |t| hex(t, 6)))?;
        update.rat_change =
            self.take("rat-change", |text| text.parse().map_err(|e| format!("{e}")))?;
        update.rrc_inactive = self.take("rrc", |text| match text {
            "inactive" => Ok(true),
            "connected" | "idle" => Ok(false),
            _ => Err(format!("{text:?} is not connected, inactive or idle")),
        })?;
        Ok(update)
    }

    fn plmn(&mut self) -> Result<Option<Plmn>, EventError> {
        match (self.take("mcc", Ok)?, self.take("mnc", Ok)?) {
            (None, None) => Ok(None),
            (Some(mcc), Some(mnc)) => Plmn::parse(mcc, mnc).map(Some).map_err(|why| {
                fault(Some(if why.starts_with("mcc") { "mcc" } else { "mnc" }), why)
            }),
            _ => Err(fault(None, "mcc and mnc go together".into())),
        }
    }
}

/// Modems pad with zeros, so the value is bounded and not the length.
fn hex<T: TryFrom<u64>>(text: &str, digits: usize) -> Result<T, String> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16)
        .ok()
        .filter(|value| value >> (4 * digits) == 0)
        .and_then(|value| value.try_into().ok())
        .ok_or(format!("{text:?} is not a hex number of at most {digits} digits"))
}

fn decimal<T: std::str::FromStr + std::fmt::Display>(text: &str, max: T) -> Result<T, String> {
    text.parse().map_err(|_| format!("{text:?} is not a number from 0 to {max}, or none"))
}

fn or_none<T>(text: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>, String> {
    if text == "none" { Ok(None) } else { parse(text).map(Some) }
}

/// `CELL` or `MCC-MNC-CELL`, with commas between.
fn neighbours(
    text: &str,
    technology: Technology,
) -> Result<Vec<(Option<Plmn>, Technology, u64)>, String> {
    let cells = text.split(',').map(str::trim).filter(|cell| !["", "none"].contains(cell));
    if cells.clone().count() > MAX_NEIGHBOURS {
        return Err(format!("more than {MAX_NEIGHBOURS} cells"));
    }
    let parse = |cell: &str| {
        let (plmn, id) = match cell.split('-').collect::<Vec<_>>()[..] {
            [mcc, mnc, id] => (Some(Plmn::parse(mcc, mnc)?), id),
            _ => (None, cell),
        };
        Ok((plmn, technology, hex(id, technology.cell_digits())?))
    };
    cells.map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(name: &str, keys: &[(&str, &str)]) -> String {
        Event::parse(name, keys.iter().copied()).unwrap_err().to_string()
    }

    #[test]
    fn every_listed_name_is_an_event() {
        for name in Event::NAMES {
            let key = match name {
                "alias-on" | "alias-off" => Some(("alias", "sip:medic@example.org")),
                "radio" => Some(("tac", "2b1c")),
                _ => None,
            };
            assert!(Event::parse(name, key).is_ok(), "{name}");
        }
    }

    #[test]
    fn refusals_name_the_cause() {
        assert!(refusal("panic", &[]).starts_with("unknown event \"panic\"; there are emergency-"));
        assert_eq!(refusal("link-up", &[("a", "1")]), "link-up has no key \"a\"; it takes none");
        assert_eq!(refusal("alias-on", &[]), "the key alias is missing");
        assert_eq!(refusal("radio", &[("mcc", "001")]), "mcc and mnc go together");
        assert_eq!(
            refusal("radio", &[("eci", "1a1f30d0")]),
            "eci: \"1a1f30d0\" is not a hex number of at most 7 digits"
        );
        assert!(refusal("radio", &[("rat-change", "x")]).contains("5G_MBS_TO_LTE_MBMS"));
        assert!(refusal("radio", &[]).starts_with("radio needs one of mcc, mnc, tac"));
    }
}
