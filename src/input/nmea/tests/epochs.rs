//! Which sentences make a fix, and what they give it. `@` stands for a position.

use super::*;
use crate::model::FixType;

const RMC: &str = "GPRMC,120000,A,@,10.0,90.0,010326,,,A";
const GGA: &str = "GPGGA,120000,@,1,08,0.9,545.4,M,46.9,M,,";

#[track_caller]
fn fix_of(bodies: &[&str]) -> Fix {
    let fixes = fixes_of(bodies);
    assert_eq!(fixes.len(), 1, "{bodies:?}");
    fixes[0]
}

#[test]
fn the_sentences_of_one_time_give_one_fix_in_si_units() {
    let fix = fix_of(&[RMC, GGA, "GPGSA,A,3,04,05,,09,12,,,24,,,,,2.5,1.3,2.1"]);
    assert_eq!(fix.time.to_string(), "2026-03-01T12:00:00.000Z");
    assert_near(Some(fix.position.lat()), 48.1173);
    assert_near(Some(fix.position.lon()), 11.516_667);
    assert_eq!((fix.alt_msl_m, fix.bearing_deg), (Some(545.4), Some(90.0)));
    assert_near(fix.alt_hae_m, 592.3);
    assert_near(fix.speed_mps, 5.144);
    assert_near(fix.accuracy_m, 4.5);
    assert_near(fix.vertical_accuracy_m, 10.5);
}

#[test]
fn one_kind_alone_from_any_talker_at_any_rate_gives_a_fix_an_epoch() {
    let kinds = [
        "GGA,T,@,1,08,0.9,5,M,,M,,",
        "RMC,T,A,@,,,010326,,",
        "GLL,@,T,A",
        "GNS,T,@,AANN,9,1,5,2,,",
    ];
    for (kind, talker) in kinds.iter().flat_map(|it| ["GP", "GN", "BD", "II"].map(|t| (it, t))) {
        for hertz in [1, 5, 10, 20] {
            let time = |n: u32| format!("1200{:05.2}", f64::from(n) / f64::from(hertz));
            let bodies: Vec<_> =
                (0..40).map(|n| format!("{talker}{}", kind.replace('T', &time(n)))).collect();
            let fixes = fixes_of(&bodies.iter().map(String::as_str).collect::<Vec<_>>());
            assert_eq!(fixes.len(), 40, "{talker}{kind} at {hertz} Hz");
            assert_eq!(fixes[39].time.since(fixes[0].time).as_millis(), 39_000 / hertz as u128);
        }
    }
}

#[test]
fn dialects_that_the_parser_alone_refuses_are_read() {
    for body in [
        "GPGGA,120000,@,9,08,0.9,545.4,M,46.9,M,,",
        "GPGGA,120000,@,01, 8,+0.9,545.4,m,,,,",
        "GPGGA,120000.0000000000,4807.0380000000000000,N,01131.0000000000000000,E,4,38,0.50,545.4000,M,46.9000,M,1.000,0123",
        "GPGGA,120000,4807.038,N,1131.000,E,1,08,0.9,545.4,M",
        "GNGNS,120000,@,NNRAFN,,,,,,,V",
        "GPGLL,@,120000",
        "GPRMC,120000,A,@,0.0,,010326,3.1,",
        "GNRMC,120000,A,@,0.0,,010326,,W,R,U",
    ] {
        assert_near(Some(fix_of(&[body]).position.lon()), 11.516_667);
    }
}

#[test]
fn south_and_west_are_negative() {
    let position = fix_of(&["GPGLL,0030.00,S,17945.00,W,120000,A"]).position;
    assert_eq!((position.lat(), position.lon()), (-0.5, -179.75));
}

#[test]
fn a_void_sentence_is_no_fix_even_with_a_position() {
    for body in [
        "GPRMC,120000,V,@,10.0,90.0,010326,,",
        "GPRMC,120000,A,@,10.0,90.0,010326,,,N",
        "GPRMC,120000,V,9999.9999,N,18000.0000,E,-1,999,010326,,",
        "GPGGA,120000,@,0,08,0.9,545.4,M,46.9,M,,",
        "GPGGA,120000,@,,08,0.9,545.4,M,46.9,M,,",
        "GPGGA,120000,0000.0000,N,00000.0000,E,1,08,0.9,545.4,M,46.9,M,,",
        "GPGLL,@,120000,V",
        "GNGNS,120000,@,NNN,08,0.9,545.4,46.9,,",
    ] {
        let reading = read_with(line(&body.replace('@', HERE)), dated("2026-03-01"));
        assert_eq!((reading.tally.void_epochs, reading.fixes), (1, vec![]), "{body}");
    }
}

#[test]
fn one_void_sentence_voids_its_epoch() {
    assert_eq!(fixes_of(&[RMC, &GGA.replace(",1,", ",0,")]), []);
    assert_eq!(fixes_of(&[GGA, &RMC.replace(",A,", ",V,")]), []);
}

#[test]
fn one_constellation_without_a_fix_does_not_void_the_others() {
    fix_of(&["GLGGA,120000,,,,,0,00,,,M,,M,,", GGA]);
    fix_of(&["GPGGA,120000,,,,,0,00,,,M,,M,,", "GNRMC,120000,A,@,0,0,010326,,,A"]);
}

#[test]
fn a_good_checksum_over_a_corrupt_field_is_no_fix_and_is_counted() {
    for (sentence, sound, corrupt) in [
        (GGA, "4807", "9907"),
        (GGA, "4807", "4875"),
        (GGA, "4807.0380", "NaN"),
        (GGA, "4807", "-807"),
        (GGA, "01131", "18131"),
        (GGA, "4807.0380,N,01131.0000", "48.1173,N,11.5167"),
        (GGA, ",N,", ",,"),
        (GGA, "120000", "250000"),
        (GGA, "120000", "1200"),
        (GGA, ",1,", ",x,"),
        (GGA, "545.4", "5e4"),
        (GGA, "545.4", "9999999"),
        (GGA, "545.4,M", "545.4,F"),
        (RMC, "10.0", "inf"),
        (RMC, "10.0", "-10.0"),
        (RMC, "90.0", "400.0"),
        (RMC, "010326", "310226"),
        (RMC, ",A,", ",ü,"),
    ] {
        let body = sentence.replace('@', HERE).replace(sound, corrupt);
        let reading = read_with(line(&body), dated("2026-03-01"));
        assert_eq!((reading.tally.corrupt, reading.fixes), (1, vec![]), "{body}");
    }
}

#[test]
fn no_field_survives_from_an_earlier_epoch() {
    let (vtg, gst) = ("GPVTG,90.0,T,,M,10.0,N,18.5,K", "GPGST,120000,1,,,,3,4,5");
    let fixes = fixes_of(&[RMC, GGA, vtg, gst, "GPGLL,@,120001,A", gst]);
    assert_eq!(fixes[1], Fix::new(fixes[1].time, fixes[0].position));
}

#[test]
fn what_follows_a_receiver_that_lost_its_time_is_not_the_last_fixs() {
    let fix = fix_of(&[GGA, "GPGGA,,,,,,0,00,,,M,,M,,", "GPVTG,90.0,T,,M,10.0,N,18.5,K"]);
    assert_eq!(fix.speed_mps, None);
}

#[test]
fn vtg_gives_the_velocity_in_each_of_its_forms() {
    for vtg in ["90.0,T,88.0,M,10.0,N,18.5,K,A", "90.0,T,,,,N,18.52,K", "90.0,88.0,10.0,18.5"] {
        let fix = fix_of(&[GGA, &format!("GPVTG,{vtg}")]);
        assert_near(fix.speed_mps, 5.144);
        assert_near(fix.bearing_deg, 90.0);
    }
    assert_eq!(fix_of(&[GGA, "GPVTG,0.0,T,,M,0.0,N,0.0,K,N"]).speed_mps, None);
}

#[test]
fn a_vtg_that_disagrees_with_rmc_lends_it_no_course() {
    let fix = fix_of(&["GPRMC,120000,A,@,0.0,,010326,,", "GPVTG,90.0,T,,M,10.0,N,18.5,K"]);
    assert_eq!((fix.speed_mps, fix.bearing_deg), (Some(0.0), None));
}

#[test]
fn accuracy_comes_from_gst_then_from_dop_or_not_at_all() {
    let gst = "GPGST,120000,1.2,9,9,0,3,4,6";
    assert_near(fix_of(&[GGA, gst]).accuracy_m, 5.0);
    assert_near(fix_of(&[gst, GGA]).vertical_accuracy_m, 6.0);
    assert_near(fix_of(&[GGA, "GPGST,120000,1.2,8,6,0,,,"]).accuracy_m, 10.0);
    for gsa in ["A,2,04,05,09,,,,,,,,,,,3,", "M,3,1,2,3,4,5,6,7,8,9,10,11,12,4,3,2,1"] {
        assert_near(fix_of(&[RMC, &format!("GNGSA,{gsa}")]).accuracy_m, 15.0);
    }
    for unknown in ["", "0.0", "99.99"] {
        assert_eq!(fix_of(&[&GGA.replace("0.9", unknown)]).accuracy_m, None);
    }
}

#[test]
fn without_a_separation_there_is_no_ellipsoid_height() {
    let fix = fix_of(&[&GGA.replace("46.9", "")]);
    assert_eq!((fix.alt_msl_m, fix.alt_hae_m), (Some(545.4), None));
}

#[test]
fn dead_reckoning_is_marked() {
    assert!(fix_of(&[&GGA.replace(",1,", ",6,")]).dead_reckoning);
    assert!(fix_of(&["GPRMC,120000,A,@,0,0,010326,,,E"]).dead_reckoning);
    assert!(fix_of(&["GNGNS,120000,@,ENN,0,,,,,"]).dead_reckoning);
    assert!(!fix_of(&["GNGNS,120000,@,EAN,4,,,,,"]).dead_reckoning);
}

#[test]
fn status_v_beside_a_mode_that_explains_it_is_a_marked_fix() {
    use crate::model::Measurement::{DeadReckoning, Manual, Simulated};
    for (mode, quality, code) in [("E", 6, DeadReckoning), ("M", 7, Manual), ("S", 8, Simulated)] {
        let rmc = &*format!("GPRMC,120000,V,@,10.0,90.0,010326,,,{mode}");
        let gll = &*format!("GPGLL,@,120000,V,{mode}");
        let gga = &*GGA.replace(",1,", &format!(",{quality},"));
        for epoch in [&[rmc, gga, gll, "GPGSA,A,1,,,,,,,,,,,,,,,"][..], &[rmc], &[gll]] {
            assert_eq!(fix_of(epoch).measurement(), Some(code), "{epoch:?}");
        }
        assert_eq!(fix_of(&[gga, rmc]).bearing_deg, Some(90.0));
        assert_eq!(fixes_of(&[rmc, &GGA.replace(",1,", ",0,")]), []);
        assert_eq!(fixes_of(&[&rmc.replace('@', ",,,"), gga]), []);
    }
}

#[test]
fn a_repeated_position_is_lent_to_no_sentence_that_has_another_or_none() {
    let moved = ["4807.0380,N,01131.0000,W", ",,,", "4807.0380,N,01131.0000,Ex", "@", "@"];
    let gga =
        |(second, place)| GGA.replace("120000", &format!("12000{second}")).replace('@', place);
    let log = Vec::from_iter(moved.iter().flat_map(|it| ["@", it]).enumerate().map(gga));
    let fixes = fixes_of(&Vec::from_iter(log.iter().map(String::as_str)));
    let longitudes = Vec::from_iter(fixes.iter().map(|fix| fix.position.lon() as i32));
    assert_eq!(longitudes, [11, -11, 11, 11, 11, 11, 11, 11]);
}

#[test]
fn the_finest_position_of_an_epoch_wins() {
    let fix = fix_of(&["GPRMC,120000,A,4807.04,N,01131.00,E,0,0,010326,,", GGA]);
    assert_eq!(fix.position, fix_of(&[GGA]).position);
}

#[test]
fn one_instant_in_two_precisions_is_one_epoch() {
    let fix = fix_of(&["GPGLL,@,120000.295,A", &GGA.replace("120000", "120000.30")]);
    assert_eq!(fix.time.to_string(), "2026-03-01T12:00:00.300Z");
    fix_of(&[RMC, &GGA.replace("120000", "120000.000")]);
}

#[test]
fn a_kind_that_lags_a_second_gives_no_second_fix() {
    let log = [gga("120001"), rmc("120000"), gga("120002"), rmc("120001"), gga("120003")];
    let reading = read(log.concat());
    assert_eq!((reading.fixes.len(), reading.tally.late, reading.tally.time_jumps), (3, 2, 0));
}

#[test]
fn a_proprietary_sentence_is_never_taken_for_a_standard_one() {
    assert_eq!(fixes_of(&["PGRMC,120000,A,@,10.0,90.0,010326,,,A"]), []);
}

#[test]
fn gbs_comes_after_gst_and_before_dop() {
    for gbs in ["GPGBS,120000,11.0,26.0,40.0,,,,", "GPGBS,120000,11.00,M,26.00,M,40.00,M"] {
        for fix in [fix_of(&[GGA, gbs]), fix_of(&[gbs, GGA])] {
            assert_near(fix.accuracy_m, 28.231);
            assert_near(fix.vertical_accuracy_m, 40.0);
        }
        assert_near(fix_of(&[GGA, gbs, "GPGST,120000,1.2,9,9,0,3,4,6"]).accuracy_m, 5.0);
    }
    assert_near(fix_of(&[GGA, "GPGBS,120000,,,,,,,"]).accuracy_m, 4.5);
    assert_near(fix_of(&[GGA, "GPGBS,115959,11.0,26.0,40.0,,,,"]).accuracy_m, 4.5);
}

#[test]
fn a_fix_has_its_satellites_its_type_and_its_hdop() {
    let quality = |bodies: &[&str]| {
        let fix = fix_of(bodies);
        (fix.satellites_used, fix.fix_type, fix.hdop)
    };
    let flat = "GPGSA,A,2,04,05,09,,,,,,,,,,,3,";
    assert_eq!(quality(&[RMC]), (None, None, None));
    assert_eq!(quality(&[RMC, flat]), (None, Some(FixType::TwoD), Some(3.0)));
    assert_eq!(quality(&[GGA]), (Some(8), Some(FixType::ThreeD), Some(0.9)));
    assert_eq!(quality(&[GGA, "GNGNS,120000,@,AAN,21,0.9,5,2,,"]).0, Some(21));
    assert_eq!(quality(&[&GGA.replace(",08,", ",03,")]).1, Some(FixType::TwoD));
    assert_eq!(quality(&[&GGA.replace(",1,", ",2,"), flat]).1, Some(FixType::TwoD));
    for (digit, name) in [(2, "dgps"), (9, "dgps"), (4, "rtk-fixed"), (5, "rtk-float")] {
        let gga = GGA.replace(",1,", &format!(",{digit},"));
        assert_eq!(quality(&[&gga]).1.map(FixType::name), Some(name));
    }
}
