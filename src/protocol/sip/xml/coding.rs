//! Values as numbers and digits: the codings of TS 23.032, and global identities.
//! A value that a coding cannot hold gives `None`.

use crate::model::{Cell, Plmn, Position, Velocity};

const SIGN: u32 = 1 << 23;
const STEPS: f64 = SIGN as f64;
const THREE_BYTES: u32 = 0xff_ffff;
/// Clause 8.11: the uncertainty of a speed is not specified.
const UNSPECIFIED: u8 = 255;

/// The code of a latitude (clause 6.1). The highest code includes the pole.
pub(super) fn latitude(position: Position) -> u32 {
    let steps = ((STEPS * position.lat().abs() / 90.0) as u32).min(SIGN - 1);
    if position.lat() < 0.0 { SIGN | steps } else { steps }
}

/// The code of a longitude (clause 6.1). 180° east comes out as 180° west, the same meridian.
pub(super) fn longitude(position: Position) -> u32 {
    ((STEPS * position.lon() / 180.0).floor() as i32).cast_unsigned() & THREE_BYTES
}

/// The middle of the patch that two codes stand for.
pub(super) fn position(latitude: u32, longitude: u32) -> Position {
    let from_equator = (f64::from(latitude % SIGN) + 0.5) * 90.0 / STEPS;
    let lat = if latitude & SIGN == 0 { from_equator } else { -from_equator };
    let steps = (longitude << 8).cast_signed() >> 8;
    let lon = (f64::from(steps) + 0.5) * 180.0 / STEPS;
    Position::new(lat, lon).expect("24 bits cannot leave the range of degrees")
}

pub(super) fn altitude(metres: f64) -> Option<i16> {
    whole(metres, i16::MIN.into(), i16::MAX.into()).map(|metres| metres as i16)
}

/// The uncertainty code of a radius (clause 6.2).
pub(super) fn horizontal_accuracy(metres: f64) -> Option<u8> {
    least_covering(metres, 10.0, 1.1)
}

/// The uncertainty code of an altitude (clause 6.4).
pub(super) fn vertical_accuracy(metres: f64) -> Option<u8> {
    least_covering(metres, 45.0, 1.025)
}

fn least_covering(metres: f64, scale_m: f64, base: f64) -> Option<u8> {
    // The nanometre keeps rounding from pushing an exact radius to the next step.
    let covers = |k: &u8| scale_m * (base.powi((*k).into()) - 1.0) + 1e-9 >= metres;
    (0..=127).find(covers).filter(|_| metres >= 0.0)
}

/// Clause 8.15: horizontal with vertical velocity and uncertainty, in hex.
pub(super) fn velocity(velocity: Velocity) -> Option<String> {
    let speed = whole(velocity.speed_kmh, 0.0, u16::MAX.into())? as u16;
    let climb = whole(velocity.climb_kmh, -255.0, 255.0)?;
    let head = 3 << 12 | u16::from(climb < 0.0) << 9 | (velocity.bearing_deg % 360);
    let vertical = climb.abs() as u8;
    Some(format!("{head:04X}{speed:04X}{vertical:02X}{UNSPECIFIED:02X}{UNSPECIFIED:02X}"))
}

fn whole(value: f64, lowest: f64, highest: f64) -> Option<f64> {
    Some(value.round()).filter(|rounded| (lowest..=highest).contains(rounded))
}

/// An ECGI or an NCGI. An MNC of two digits gets a leading 0.
pub(super) fn cell(Cell { plmn: Plmn { mcc, mnc, .. }, technology, id }: Cell) -> Option<String> {
    let bits = 4 * technology.cell_digits();
    (mcc < 1000 && mnc < 1000 && id >> bits == 0).then(|| format!("{mcc:03}{mnc:03}{id:0bits$b}"))
}

/// Reads an MCC, an MNC and `bits` binary digits. Gives every network that may be meant, since an
/// MNC of two digits may be padded at either end.
pub(super) fn read_global_id(text: &str, bits: usize) -> Option<(Vec<Plmn>, u64)> {
    let (digits, binary) = text.split_at_checked(text.len().checked_sub(bits)?)?;
    let (mcc, mnc) = digits.split_at_checked(3)?;
    let mut plmns = vec![Plmn::parse(mcc, mnc).ok()?];
    for unpadded in [mnc.strip_prefix('0'), mnc.strip_suffix('0')].into_iter().flatten() {
        plmns.extend(Plmn::parse(mcc, unpadded).ok());
    }
    plmns.dedup();
    let id = binary.chars().try_fold(0, |id, bit| Some(id << 1 | u64::from(bit.to_digit(2)?)))?;
    Some((plmns, id))
}
