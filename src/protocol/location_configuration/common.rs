//! The types that TS 24.283 borrows from TS 29.571 and TS 29.572.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_with_macros::skip_serializing_none;

use crate::model::{Cell, Plmn, Position, Technology};

/// A number written as exactly this many hex digits.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Hex<const DIGITS: usize>(pub u64);

pub(crate) fn parse_hex(text: &str, lengths: &[usize]) -> Option<u64> {
    let is_hex = lengths.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u64::from_str_radix(text, 16).ok().filter(|_| is_hex)
}

impl<const DIGITS: usize> Serialize for Hex<DIGITS> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:0DIGITS$X}", self.0))
    }
}

impl<'de, const DIGITS: usize> Deserialize<'de> for Hex<DIGITS> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_hex(&String::deserialize(deserializer)?, &[DIGITS])
            .map(Self)
            .ok_or_else(|| de::Error::custom(format!("must be {DIGITS} hex digits")))
    }
}

#[derive(Serialize, Deserialize)]
struct PlmnId {
    mcc: String,
    mnc: String,
}

impl Serialize for Plmn {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        PlmnId { mcc: self.mcc_text(), mnc: self.mnc_text() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Plmn {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let PlmnId { mcc, mnc } = PlmnId::deserialize(deserializer)?;
        Self::parse(&mcc, &mnc).map_err(de::Error::custom)
    }
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Ecgi {
    pub plmn_id: Plmn,
    pub eutra_cell_id: Hex<7>,
    pub nid: Option<Hex<11>>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Ncgi {
    pub plmn_id: Plmn,
    pub nr_cell_id: Hex<9>,
    pub nid: Option<Hex<11>>,
}

impl Ecgi {
    pub(crate) fn of(cell: &Cell) -> Option<Self> {
        let ecgi = Self { plmn_id: cell.plmn, eutra_cell_id: Hex(cell.id), nid: None };
        (cell.technology == Technology::Lte).then_some(ecgi)
    }

    pub fn cell(&self) -> Cell {
        Cell { plmn: self.plmn_id, technology: Technology::Lte, id: self.eutra_cell_id.0 }
    }
}

impl Ncgi {
    pub(crate) fn of(cell: &Cell) -> Option<Self> {
        let ncgi = Self { plmn_id: cell.plmn, nr_cell_id: Hex(cell.id), nid: None };
        (cell.technology == Technology::Nr).then_some(ncgi)
    }

    pub fn cell(&self) -> Cell {
        Cell { plmn: self.plmn_id, technology: Technology::Nr, id: self.nr_cell_id.0 }
    }
}

#[derive(Serialize, Deserialize)]
struct Coordinates {
    lon: f64,
    lat: f64,
}

impl Serialize for Position {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Coordinates { lon: self.lon(), lat: self.lat() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Position {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Coordinates { lon, lat } = Coordinates::deserialize(deserializer)?;
        Self::new(lat, lon)
            .ok_or_else(|| de::Error::custom(format!("lat {lat}, lon {lon} is not on the Earth")))
    }
}
