//! Reads the lines that a modem sends (TS 27.007). Modems differ in quotes, spaces and padding.

use crate::model::{Plmn, Technology};

/// Far more than any line that is read here. A longer one is passed over.
const MAX_LINE_BYTES: usize = 512;
const TAC_DIGITS: usize = 6;
/// A status or an access technology, padded.
const MAX_DECIMAL_DIGITS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Line {
    /// The command is over: `OK`, or an error.
    Done,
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
    /// Whether it answers a query and shows that unsolicited lines are off, as after a reset.
    pub is_muted: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct CellLocation {
    pub tac: u32,
    /// `None` on an access technology whose cells TS 24.283 cannot name.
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
    let fields: Vec<_> = values.split(',').map(str::trim).collect();
    match name.trim() {
        "OK" | "ERROR" | "+CME ERROR" | "COMMAND NOT SUPPORT" => Some(Line::Done),
        "+CEREG" => registration(Core::Eps, &fields),
        "+C5GREG" => registration(Core::FiveG, &fields),
        "+COPS" => operator(&fields).map(Line::Operator),
        _ => None,
    }
}

/// Clauses 10.1.22 and 10.1.47: `[<n>,]<stat>[,<tac>,<ci>,<AcT>...]`.
fn registration(core: Core, fields: &[&str]) -> Option<Line> {
    let (mode, rest) =
        if is_reply(fields) { (Some(fields[0]), &fields[1..]) } else { (None, fields) };
    let status: u8 = unquoted(rest[0]).parse().ok()?;
    let is_registered = matches!(status, 1 | 5);
    let place = place(core, &rest[1..]).filter(|_| is_registered);
    let is_muted = mode.is_some_and(|mode| matches!(mode.parse(), Ok(0_u8 | 1)));
    Some(Line::Registration(core, Registration { is_registered, place, is_muted }))
}

/// An unsolicited line can come in the middle of a query, so only its shape tells which it is:
/// second comes a status in a reply, and a tracking area in the other.
fn is_reply(fields: &[&str]) -> bool {
    let is_bare_number = |field: &str| {
        field.len() <= MAX_DECIMAL_DIGITS && field.parse::<u8>().is_ok_and(|n| n <= 11)
    };
    match fields {
        // Only a tracking area of 1 or 5, without quotes or padding, looks like a status.
        // In an unsolicited line it follows a status of 1 or 5, and neither is the mode that was
        // set.
        ["1" | "5", _, cell, act] => cell.is_empty() && act.is_empty(),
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
        // 10 is E-UTRA on the 5G core, and 13 an LTE cell with NR beside it.
        (Some(7 | 9 | 10 | 13), _) | (None, Core::Eps) => Some(Technology::Lte),
        (Some(11 | 12), _) | (None, Core::FiveG) => Some(Technology::Nr),
        (Some(_), _) => None,
    };
    let cell = technology.and_then(|it| Some((it, identity(cell, it.cell_digits())?)));
    // TS 23.003 clause 19.4.2.3 reserves these two for a device that has no tracking area.
    let tac = identity(tac, TAC_DIGITS).filter(|tac| ![0xfffe, 0xff_fffe].contains(tac))?;
    Some(CellLocation { tac: tac.try_into().ok()?, cell })
}

/// Hex with any padding. Modems write all ones for an unknown value.
fn identity(field: &str, digits: usize) -> Option<u64> {
    let text = unquoted(field).trim_start_matches("0X");
    let is_unknown = text.len() >= 4 && text.bytes().all(|digit| digit == b'F');
    u64::from_str_radix(text, 16).ok().filter(|value| !is_unknown && value >> (4 * digits) == 0)
}

/// Clause 7.3: `<mode>[,<format>,<oper>[,<AcT>]]`.
fn operator(fields: &[&str]) -> Option<Operator> {
    fields[0].parse::<u8>().ok()?;
    Some(match *fields {
        [_, "2", number, ..] => {
            let digits = unquoted(number).replace([' ', '-'], "");
            let plmn = digits.split_at_checked(3).and_then(|(mcc, mnc)| Plmn::parse(mcc, mnc).ok());
            plmn.filter(|plmn| plmn.mcc != 0).map_or(Operator::None, Operator::Numeric)
        }
        [_, "0" | "1", _, ..] => Operator::Named,
        _ => Operator::None,
    })
}

fn unquoted(field: &str) -> &str {
    field.trim_matches('"').trim()
}
