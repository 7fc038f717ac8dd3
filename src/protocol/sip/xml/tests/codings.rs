use proptest::prelude::*;

use super::coding::*;
use crate::model::{Cell, Plmn, Position, Technology, Velocity};

fn codes(lat: f64, lon: f64) -> (u32, u32) {
    let position = Position::new(lat, lon).unwrap();
    (latitude(position), longitude(position))
}

#[test]
fn known_places_have_their_codes() {
    assert_eq!(codes(48.0, 2.0), (4_473_924, 93_206));
    assert_eq!(codes(-48.0, -2.0), (0x80_0000 + 4_473_924, 0x100_0000 - 93_207));
    assert_eq!(codes(90.0, 180.0), (0x7f_ffff, 0x80_0000));
    assert_eq!(codes(-90.0, -180.0), (0xff_ffff, 0x80_0000));
    assert_eq!(codes(-0.0, -1e-7), (0, 0xff_ffff));
    assert_eq!(codes(0.0, 179.999_999_9), (0, 0x7f_ffff));
}

/// Wireshark 4.0 decodes both as these values, in a BSSMAP Velocity Estimate.
#[test]
fn velocities_are_what_tshark_decodes() {
    let code = |speed_kmh, bearing_deg, climb_kmh| {
        velocity(Velocity { speed_kmh, bearing_deg, climb_kmh })
    };
    assert_eq!(code(122.6, 270, -5.2).unwrap(), "330E007B05FFFF");
    assert_eq!(code(0.4, 90, -0.4).unwrap(), "305A000000FFFF");
    assert_eq!(
        [code(7e4, 0, 0.0), code(1.0, 0, 256.0), code(f64::NAN, 0, 0.0)],
        [None, None, None]
    );
}

#[test]
fn what_a_coding_cannot_hold_is_not_clamped() {
    let altitudes = [-430.4, 32_767.4, 32_768.0, f64::NAN].map(altitude);
    assert_eq!(altitudes, [Some(-430), Some(32_767), None, None]);
    let horizontal = [0.0, 1.0, 2.1, 2.2, 1.8e6, 1.9e6, -1.0, f64::NAN].map(horizontal_accuracy);
    assert_eq!(horizontal, [Some(0), Some(1), Some(2), Some(3), Some(127), None, None, None]);
    assert_eq!([1.125, 990.0, 991.0].map(vertical_accuracy), [Some(1), Some(127), None]);
}

#[test]
fn an_mnc_may_be_padded_at_either_end() {
    let mncs = |text| {
        let (plmns, _) = read_global_id(text, 0)?;
        Some(plmns.iter().map(|plmn| plmn.mnc_text()).collect::<Vec<_>>().join(" "))
    };
    let read = ["262001", "262010", "262150", "310123", "26201"].map(|text| mncs(text).unwrap());
    assert_eq!(read, ["001 01", "010 10 01", "150 15", "123", "01"]);
    assert_eq!(["", "2620011", "26é01", "262+01"].map(mncs), [None, None, None, None]);
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(2000))]

    #[test]
    fn a_position_comes_back_within_half_a_step(
        lat in prop_oneof![-90.0..90.0, 89.9999..90.0, -90.0..-89.9999, -1e-4..1e-4, Just(90.0), Just(-90.0)],
        lon in prop_oneof![-180.0..180.0, 179.9999..180.0, -180.0..-179.9999, -1e-4..1e-4, Just(180.0), Just(-180.0)],
    ) {
        let (lat_code, lon_code) = codes(lat, lon);
        prop_assert!(lat_code < 1 << 24 && lon_code < 1 << 24);
        let back = position(lat_code, lon_code);
        prop_assert!(back.distance_m(Position::new(lat, lon).unwrap()) < 1.4);
    }

    #[test]
    fn every_code_is_a_position_with_that_code(
        lat in prop_oneof![0..1_u32 << 24, Just(0x7f_ffff), Just(0x80_0000), Just(0xff_ffff)],
        lon in prop_oneof![0..1_u32 << 24, Just(0x7f_ffff), Just(0x80_0000), Just(0xff_ffff)],
    ) {
        let place = position(lat, lon);
        prop_assert_eq!((latitude(place), longitude(place)), (lat, lon));
    }

    #[test]
    fn an_accuracy_gets_the_least_radius_that_covers_it(metres in prop_oneof![0.01..30.0, 30.0..990.0]) {
        for (code, scale_m, base) in [(horizontal_accuracy(metres), 10.0, 1.1_f64), (vertical_accuracy(metres), 45.0, 1.025)] {
            let radius_m = |k: u8| scale_m * (base.powf(k.into()) - 1.0);
            prop_assert!(radius_m(code.unwrap() - 1) < metres && metres <= radius_m(code.unwrap()));
        }
    }

    #[test]
    fn a_velocity_comes_back_to_the_nearest_unit(
        speed_kmh in 0.0..2047.0, bearing_deg in 0..360_u16, climb_kmh in -255.0..255.0,
    ) {
        let text = velocity(Velocity { speed_kmh, bearing_deg, climb_kmh }).unwrap();
        let bits = u64::from_str_radix(&text, 16).unwrap();
        let climb = (bits >> 16 & 0xff) as f64 * if bits >> 49 & 1 == 1 { -1.0 } else { 1.0 };
        prop_assert_eq!((text.len(), bits >> 50, bits >> 40 & 0x1ff), (14, 0b1100, bearing_deg.into()));
        prop_assert!(((bits >> 24 & 0xffff) as f64 - speed_kmh).abs() <= 0.5 && (climb - climb_kmh).abs() <= 0.5);
    }

    #[test]
    fn a_cell_matches_its_own_identity(mcc in "[0-9]{3}", mnc in "[0-9]{2,3}", is_nr: bool, number: u64) {
        let (technology, bits) = if is_nr { (Technology::Nr, 36) } else { (Technology::Lte, 28) };
        let (plmn, id) = (Plmn::parse(&mcc, &mnc).unwrap(), number >> (64 - bits));
        let (plmns, read) = read_global_id(&cell(Cell { plmn, technology, id }).unwrap(), bits).unwrap();
        prop_assert!(plmns.contains(&plmn) && read == id);
    }
}
