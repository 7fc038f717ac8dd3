//! Reads the lines that a modem sends (TS 27.007). Modems differ in quotes, spaces and padding.

use std::borrow::Cow;

use crate::model::{Plmn, Technology};

/// Far more than any line that is read here. A longer one is passed over.
const MAX_LINE_BYTES: usize = 512;
const TAC_DIGITS: usize = 6;
/// A status or an access technology, padded.
const MAX_DECIMAL_DIGITS: usize = 3;
const MAX_ERROR_CHARS: usize = 60;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Line {
    /// The command is over: `OK`, or this error.
    Done(Result<(), String>),
    /// The modem has started, and has lost its settings.
    Started,
    /// `+CEREG` for the LTE core, `+C5GREG` for the 5G core.
    Registration(Core, Registration),
    /// `+COPS`.
    Operator(Operator),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Core {
    Eps,
    FiveG,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Registration {
    pub is_registered: bool,
    pub place: Option<CellLocation>,
    /// In the reply to a query, whether unsolicited lines are off, as after a reset.
    pub is_muted: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct CellLocation {
    pub tac: u32,
    pub cell: Option<(Technology, u64)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Operator {
    Numeric(Plmn),
    /// The modem gives the operator's name, so it has lost the setting that asks for numbers.
    Named,
    None,
}

/// Cuts bytes into lines, in constant memory.
#[derive(Debug, Default)]
pub(super) struct Lines(Vec<u8>);

impl Lines {
    /// The line that this byte ends, if it is one that matters.
    pub fn push(&mut self, byte: u8) -> Option<Line> {
        if !matches!(byte, b'\r' | b'\n') {
            if self.0.len() <= MAX_LINE_BYTES && byte != 0 {
                self.0.push(byte.to_ascii_uppercase());
            }
            return None;
        }
        let is_whole = self.0.len() <= MAX_LINE_BYTES;
        let line = is_whole.then(|| parse(&String::from_utf8_lossy(&self.0)));
        self.0.clear();
        line.flatten()
    }
}

fn parse(line: &str) -> Option<Line> {
    let (name, values) = line.split_once(':').unwrap_or((line, ""));
    let fields: Vec<_> = values.split(',').map(|field| from_ucs2(field.trim())).collect();
    let fields: Vec<&str> = fields.iter().map(AsRef::as_ref).collect();
    match name.trim() {
        "OK" => Some(Line::Done(Ok(()))),
        "ERROR" | "+CME ERROR" | "+CMS ERROR" | "COMMAND NOT SUPPORT" => {
            let printable = line.trim().chars().filter(|c| (' '..='~').contains(c));
            Some(Line::Done(Err(printable.take(MAX_ERROR_CHARS).collect())))
        }
        // Quectel's and SIMCom's words for it, and Cinterion's.
        "RDY" | "APP RDY" | "^SYSSTART" => Some(Line::Started),
        "+CEREG" => registration(Core::Eps, &fields),
        "+C5GREG" => registration(Core::FiveG, &fields),
        "+COPS" => operator(&fields).map(Line::Operator),
        _ => None,
    }
}

/// After `AT+CSCS="UCS2"` (clause 5.5), each character of a string is four hex digits. No field
/// that is read here has twelve digits otherwise.
fn from_ucs2(field: &str) -> Cow<'_, str> {
    let (units, rest) = unquoted(field).as_bytes().as_chunks::<4>();
    let character = |unit: &[u8; 4]| {
        let code = u8::from_str_radix(str::from_utf8(unit).ok()?, 16).ok()?;
        (code.is_ascii_graphic() || code == b' ').then_some(char::from(code.to_ascii_uppercase()))
    };
    let is_long_enough = units.len() >= 3 && rest.is_empty();
    match is_long_enough.then(|| units.iter().map(character).collect::<Option<String>>()) {
        Some(Some(text)) => format!("\"{text}\"").into(),
        _ => field.into(),
    }
}

/// At home or roaming (1, 5), also for SMS only (6, 7) or with CSFB not preferred (9, 10): those
/// limit the circuit-switched side, and not data. An attach for emergency calls (8) or for the
/// operator's own services (11) reaches no server.
pub(super) fn is_registered(status: u32) -> bool {
    matches!(status, 1 | 5 | 6 | 7 | 9 | 10)
}

/// Clauses 10.1.22 and 10.1.47: `[<n>,]<stat>[,<tac>,<ci>,<AcT>...]`.
fn registration(core: Core, fields: &[&str]) -> Option<Line> {
    let (mode, rest) =
        if is_reply(fields) { (Some(fields[0]), &fields[1..]) } else { (None, fields) };
    let is_registered = is_registered(unquoted(rest[0]).parse().ok()?);
    let place = place(core, &rest[1..]).filter(|_| is_registered);
    let is_muted = mode.map(|mode| matches!(mode.parse(), Ok(0_u8 | 1)));
    Some(Line::Registration(core, Registration { is_registered, place, is_muted }))
}

/// An unsolicited line can come in the middle of a query, so only its shape tells which it is:
/// second comes a status in a reply, and a tracking area in the other.
fn is_reply(fields: &[&str]) -> bool {
    let is_bare_number = |field: &str| {
        field.len() <= MAX_DECIMAL_DIGITS && field.parse::<u8>().is_ok_and(|n| n <= 11)
    };
    match fields {
        // A small tracking area, without quotes or padding, looks like a status. In an unsolicited
        // line it follows the status of a registered modem, and none of those is the mode that
        // was set.
        ["1" | "5" | "6" | "7" | "9" | "10", _, cell, act] => cell.is_empty() && act.is_empty(),
        [_, second, ..] => is_bare_number(second),
        _ => false,
    }
}

fn place(core: Core, fields: &[&str]) -> Option<CellLocation> {
    let act = |field: &str| {
        unquoted(field).parse::<u8>().ok().filter(|_| field.len() <= MAX_DECIMAL_DIGITS)
    };
    let (tac, cell, act) = match *fields {
        // Some put the routing area in between, which leaves no access technology in third place.
        [tac, _, cell, last, ..] if act(cell).is_none() && !cell.is_empty() => {
            (tac, cell, act(last))
        }
        [tac, cell, third, ..] => (tac, cell, act(third)),
        [tac, cell] => (tac, cell, None),
        _ => return None,
    };
    let technology = match (act, core) {
        // 9 is NB-IoT, 10 E-UTRA on the 5G core, 13 an LTE cell with NR beside it, and 14 to 16
        // are satellites. 8 is EC-GSM-IoT, which has no EPS registration: LTE-M modems use it.
        (Some(7 | 9 | 10 | 13..=15), _) | (Some(8) | None, Core::Eps) => Technology::Lte,
        (Some(11 | 12 | 16), _) | (None, Core::FiveG) => Technology::Nr,
        // GSM and UMTS have no tracking area, and TS 24.283 cannot name their cells.
        (Some(_), _) => return None,
    };
    let cell = identity(cell, technology.cell_digits()).map(|id| (technology, id));
    Some(CellLocation { tac: tracking_area(tac)?, cell })
}

pub(super) fn tracking_area(field: &str) -> Option<u32> {
    // TS 23.003 clause 19.4.2.3 reserves these two for a device that has no tracking area.
    identity(field, TAC_DIGITS).filter(|tac| ![0xfffe, 0xff_fffe].contains(tac))?.try_into().ok()
}

/// Hex with any padding. Modems write all ones for an unknown value.
pub(super) fn identity(field: &str, digits: usize) -> Option<u64> {
    let text = unquoted(field).trim_start_matches("0X");
    let is_unknown = text.len() >= 4 && text.bytes().all(|digit| digit == b'F');
    u64::from_str_radix(text, 16).ok().filter(|value| !is_unknown && value >> (4 * digits) == 0)
}

/// Clause 7.3: `<mode>[,<format>,<oper>[,<AcT>]]`.
fn operator(fields: &[&str]) -> Option<Operator> {
    fields[0].parse::<u8>().ok()?;
    Some(match *fields {
        [_, "2", number, ..] => plmn(number).map_or(Operator::None, Operator::Numeric),
        [_, "0" | "1", _, ..] => Operator::Named,
        _ => Operator::None,
    })
}

/// MCC and MNC in one string.
pub(super) fn plmn(field: &str) -> Option<Plmn> {
    let digits = unquoted(field).replace([' ', '-'], "");
    let (mcc, mnc) = digits.split_at_checked(3)?;
    Plmn::parse(mcc, mnc).ok().filter(|plmn| plmn.mcc != 0)
}

fn unquoted(field: &str) -> &str {
    field.trim_matches('"').trim()
}
