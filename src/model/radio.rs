//! What the radio knows of the network around the device.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A public land mobile network. `001-01` and `001-001` are different networks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Plmn {
    pub mcc: u16,
    pub mnc: u16,
    pub mnc_digits: u8,
}

impl Plmn {
    pub fn parse(mcc: &str, mnc: &str) -> Result<Self, String> {
        let number = |text: &str, lengths: &[usize]| {
            let is_digits = text.bytes().all(|byte| byte.is_ascii_digit());
            text.parse().ok().filter(|_| is_digits && lengths.contains(&text.len()))
        };
        Ok(Self {
            mcc: number(mcc, &[3]).ok_or(format!("mcc {mcc:.16?} is not three digits"))?,
            mnc: number(mnc, &[2, 3])
                .ok_or(format!("mnc {mnc:.16?} is not two or three digits"))?,
            mnc_digits: if mnc.len() == 2 { 2 } else { 3 },
        })
    }

    pub fn mcc_text(self) -> String {
        format!("{:03}", self.mcc)
    }

    pub fn mnc_text(self) -> String {
        format!("{:0digits$}", self.mnc, digits = self.mnc_digits.into())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Technology {
    Lte,
    Nr,
}

impl Technology {
    /// The length of a cell identity in hex digits (TS 29.571 clause 5.4.2).
    pub fn cell_digits(self) -> usize {
        match self {
            Self::Lte => 7,
            Self::Nr => 9,
        }
    }
}

/// A global cell identity: an ECGI or an NCGI.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cell {
    pub plmn: Plmn,
    pub technology: Technology,
    pub id: u64,
}

impl Cell {
    pub fn id_text(self) -> String {
        format!("{:0digits$X}", self.id, digits = self.technology.cell_digits())
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.plmn.mcc_text(), self.plmn.mnc_text(), self.id_text())
    }
}

/// The inter-RAT changes of TS 24.283.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RatChange {
    #[serde(rename = "5G_MBS_TO_LTE_MBMS")]
    MbsToLteMbms,
    #[serde(rename = "5G_MBS_TO_LTE_UNICAST")]
    MbsToLteUnicast,
    #[serde(rename = "LTE_MBMS_TO_5G_MBS")]
    MbmsToNrMbs,
    #[serde(rename = "LTE_MBMS_TO_5G_UNICAST")]
    MbmsToNrUnicast,
}

impl FromStr for RatChange {
    type Err = serde::de::value::Error;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let name = name.to_ascii_uppercase().replace('-', "_");
        Self::deserialize(serde::de::value::StrDeserializer::new(&name))
    }
}

/// A part of the network that a device is in or not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Zone {
    Cell(Cell),
    /// A tracking area code, in whichever network.
    TrackingArea(u32),
    /// A tracking area identity: the code in one network.
    Tai(Plmn, u32),
    Plmn(Plmn),
    MbmsSa(u16),
    MbsfnArea(u8),
    MbsFsa(u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ZoneKind {
    Cell,
    TrackingArea,
    Plmn,
    MbmsSa,
    MbsfnArea,
    MbsFsa,
}

impl ZoneKind {
    pub const ALL: [Self; 6] =
        [Self::Cell, Self::TrackingArea, Self::Plmn, Self::MbmsSa, Self::MbsfnArea, Self::MbsFsa];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cell => "cell",
            Self::TrackingArea => "tracking-area",
            Self::Plmn => "plmn",
            Self::MbmsSa => "mbms-sa",
            Self::MbsfnArea => "mbsfn-area",
            Self::MbsFsa => "mbs-fsa",
        }
    }
}

impl Zone {
    pub fn kind(self) -> ZoneKind {
        match self {
            Self::Cell(_) => ZoneKind::Cell,
            Self::TrackingArea(_) | Self::Tai(..) => ZoneKind::TrackingArea,
            Self::Plmn(_) => ZoneKind::Plmn,
            Self::MbmsSa(_) => ZoneKind::MbmsSa,
            Self::MbsfnArea(_) => ZoneKind::MbsfnArea,
            Self::MbsFsa(_) => ZoneKind::MbsFsa,
        }
    }
}

/// The radio's part of a report.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Coverage {
    /// At most one cell of each technology.
    pub serving: Vec<Cell>,
    pub neighbours: Vec<Cell>,
    pub mbms_sai: Option<u16>,
    pub mbsfn_area: Option<u8>,
    pub mbs_fsa: Option<u32>,
    /// The change that triggered the report.
    pub rat_change: Option<RatChange>,
}

/// News from the radio, made by [`Event::parse`](super::Event::parse). What it leaves out stays as it was.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct RadioUpdate {
    pub(crate) plmn: Option<Plmn>,
    pub(crate) tac: Option<u32>,
    /// Replaces the serving cells; empty leaves them.
    pub(crate) serving: Vec<(Technology, u64)>,
    /// The modem has left its cell, and no other is known.
    pub(crate) has_no_cell: bool,
    /// A neighbour without a network is in the serving one.
    pub(crate) neighbours: Option<Vec<(Option<Plmn>, Technology, u64)>>,
    /// For the three broadcast areas, `Some(None)` says that the device is in none.
    pub(crate) mbms_sai: Option<Option<u16>>,
    pub(crate) mbsfn_area: Option<Option<u8>>,
    pub(crate) mbs_fsa: Option<Option<u32>>,
    pub(crate) rat_change: Option<RatChange>,
    pub(crate) rrc_inactive: Option<bool>,
}

impl RadioUpdate {
    pub(crate) fn no_cell() -> Self {
        Self { has_no_cell: true, ..Self::default() }
    }
}

/// All updates so far, laid over each other.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Radio {
    known: RadioUpdate,
    has_had_cell: bool,
    /// The serving cells are not reported. Triggers still compare the next with them, so a gap in
    /// coverage is no change of cell.
    has_left_cell: bool,
}

impl Radio {
    pub fn apply(&mut self, update: &RadioUpdate) {
        let known = &mut self.known;
        let has_other_plmn = known.plmn.zip(update.plmn).is_some_and(|(old, new)| old != new);
        let has_other_cell = !update.serving.is_empty() && update.serving != known.serving;
        // A cell's number means nothing in another network, nor its neighbours in another cell.
        if has_other_plmn || has_other_cell {
            known.serving.clone_from(&update.serving);
            known.neighbours = None;
        }
        known.neighbours.take_if(|_| update.has_no_cell);
        self.has_left_cell =
            update.has_no_cell || (self.has_left_cell && update.serving.is_empty());
        known.plmn = update.plmn.or(known.plmn);
        known.tac = update.tac.or(known.tac);
        known.neighbours = update.neighbours.clone().or(known.neighbours.take());
        known.mbms_sai = update.mbms_sai.or(known.mbms_sai);
        known.mbsfn_area = update.mbsfn_area.or(known.mbsfn_area);
        known.mbs_fsa = update.mbs_fsa.or(known.mbs_fsa);
        known.rrc_inactive = update.rrc_inactive.or(known.rrc_inactive);
        self.has_had_cell |= known.plmn.is_some() && !known.serving.is_empty();
    }

    /// The tracking area's code, if this is a serving cell.
    pub fn tac_of(&self, cell: Cell) -> Option<u32> {
        self.known.tac.filter(|_| self.serving().any(|serving| serving == cell))
    }

    pub fn is_rrc_inactive(&self) -> bool {
        self.known.rrc_inactive == Some(true)
    }

    /// The zones of one kind that the device is in, or `None` while the radio has not said.
    pub fn zones(&self, kind: ZoneKind) -> Option<Vec<Zone>> {
        let known = &self.known;
        let zone = match kind {
            ZoneKind::Cell => {
                let cells: Vec<_> = self.serving().map(Zone::Cell).collect();
                return self.has_had_cell.then_some(cells);
            }
            ZoneKind::TrackingArea => Some(Zone::TrackingArea(known.tac?)),
            ZoneKind::Plmn => Some(Zone::Plmn(known.plmn?)),
            ZoneKind::MbmsSa => known.mbms_sai?.map(Zone::MbmsSa),
            ZoneKind::MbsfnArea => known.mbsfn_area?.map(Zone::MbsfnArea),
            ZoneKind::MbsFsa => known.mbs_fsa?.map(Zone::MbsFsa),
        };
        Some(Vec::from_iter(zone))
    }

    /// `None` while the radio has not said.
    pub fn is_in(&self, zone: Zone) -> Option<bool> {
        match zone {
            Zone::Tai(plmn, tac) => Some((self.known.plmn?, self.known.tac?) == (plmn, tac)),
            _ => Some(self.zones(zone.kind())?.contains(&zone)),
        }
    }

    /// Cells whose network is unknown have no global identity, and are left out.
    pub fn coverage(&self) -> Coverage {
        let known = &self.known;
        let neighbours = known.neighbours.iter().flatten().filter_map(|&(plmn, technology, id)| {
            Some(Cell { plmn: plmn.or(known.plmn)?, technology, id })
        });
        Coverage {
            serving: self.serving().filter(|_| !self.has_left_cell).collect(),
            neighbours: neighbours.collect(),
            mbms_sai: known.mbms_sai.flatten(),
            mbsfn_area: known.mbsfn_area.flatten(),
            mbs_fsa: known.mbs_fsa.flatten(),
            rat_change: None,
        }
    }

    fn serving(&self) -> impl Iterator<Item = Cell> {
        let plmn = self.known.plmn;
        self.known
            .serving
            .iter()
            .filter_map(move |&(technology, id)| Some(Cell { plmn: plmn?, technology, id }))
    }
}
