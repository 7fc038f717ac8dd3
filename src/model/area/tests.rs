//! Points are placed with geographiclib's direct solution, which the code under test never uses.

use geographiclib_rs::{DirectGeodesic, Geodesic, PolygonArea, Winding};
use proptest::prelude::*;

use super::*;
use crate::model::Timestamp;

fn travel(from: Position, azimuth_deg: f64, distance_m: f64) -> Position {
    let (lat, lon) = Geodesic::wgs84().direct(from.lat(), from.lon(), azimuth_deg, distance_m);
    Position::new(lat, lon).unwrap()
}

fn at(position: Position) -> Fix {
    Fix::new(Timestamp::from_millis(0), position)
}

/// Anywhere, with the poles and the antimeridian far more often than chance would give.
fn places() -> impl Strategy<Value = Position> {
    let lat = prop_oneof![-90.0..90.0, 89.99..90.0, -90.0..-89.99, Just(90.0)];
    let lon = prop_oneof![-180.0..180.0, 179.99..180.0, Just(-180.0)];
    (lat, lon).prop_map(|(lat, lon)| Position::new(lat, lon).unwrap())
}

fn enclosed_m2(corners: &[Position]) -> f64 {
    let earth = Geodesic::wgs84();
    let mut polygon = PolygonArea::new(&earth, Winding::CounterClockwise);
    corners.iter().for_each(|corner| polygon.add_point(corner.lat(), corner.lon()));
    polygon.compute(true).1.abs()
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(512))]

    #[test]
    fn a_circle_ends_at_its_radius(centre in places(), radius_m in 1.0..5e5, deg in 0.0..360.0) {
        let circle = Area::Circle { centre, radius_m };
        prop_assert!(circle.contains(&at(travel(centre, deg, radius_m - 0.01))));
        prop_assert!(!circle.contains(&at(travel(centre, deg, radius_m + 0.01))));
    }

    #[test]
    fn an_ellipse_holds_the_points_near_both_foci(
        centre in places(), a in 100.0..5e3f64, ratio in 0.1..1.0f64, axis in 0.0..180.0,
        deg in 0.0..360.0, reach in 0.0..1.5,
    ) {
        let b = a * ratio;
        let focus_m = (a * a - b * b).sqrt();
        let point = travel(centre, deg, a * reach);
        let string_m: f64 =
            [focus_m, -focus_m].iter().map(|&m| travel(centre, axis, m).distance_m(point)).sum();
        prop_assume!((string_m - 2.0 * a).abs() > 0.01);
        let ellipse = Ellipse { centre, semi_major_m: a, semi_minor_m: b, orientation_deg: axis };
        prop_assert_eq!(Area::Ellipse(ellipse).contains(&at(point)), string_m < 2.0 * a);
    }

    #[test]
    fn an_arc_ends_at_its_radii_and_its_angles(
        centre in places(), inner_m in 10.0..1e4, width_m in 10.0..1e4,
        offset_deg in 0.0..360.0, included_deg in 1.0..359.0,
    ) {
        let outer_m = inner_m + width_m;
        let arc = Area::Arc { centre, inner_m, outer_m, offset_deg, included_deg };
        let holds = |deg, m| arc.contains(&at(travel(centre, offset_deg + deg, m)));
        prop_assert!(holds(0.1, inner_m + 0.1) && holds(included_deg - 0.1, outer_m - 0.1));
        prop_assert!(!holds(0.1, inner_m - 0.1) && !holds(0.1, outer_m + 0.1));
        prop_assert!(!holds(-0.1, inner_m + 1.0) && !holds(included_deg + 0.1, inner_m + 1.0));
    }

    /// The three triangles that a point makes with a triangle's sides tile it only from inside.
    #[test]
    fn a_triangle_agrees_with_geographiclibs_areas(
        centre in places(), size_m in 1e3..1e6,
        points in prop::array::uniform4((0.0..360.0, 0.0..1.0)),
    ) {
        let [a, b, c, point] = points.map(|(deg, part): (f64, f64)| travel(centre, deg, size_m * part));
        let excess_m2 = [[a, b, point], [b, c, point], [c, a, point]]
            .iter().map(|part| enclosed_m2(part)).sum::<f64>() - enclosed_m2(&[a, b, c]);
        prop_assume!(!(0.5..5.0).contains(&excess_m2));
        prop_assert_eq!(Area::Polygon(vec![a, b, c]).contains(&at(point)), excess_m2 < 0.5);
    }

    #[test]
    fn a_star_holds_its_arms_but_not_its_notches_or_its_antipode(
        centre in places(), size_m in 1e2..1e6, arms in 3..=7u8, reversed: bool,
    ) {
        let ray = |n: u8, part: f64| {
            travel(centre, f64::from(n) * 180.0 / f64::from(arms), size_m * part)
        };
        let mut corners: Vec<_> =
            (0..2 * arms).map(|n| ray(n, if n % 2 == 0 { 1.0 } else { 0.3 })).collect();
        if reversed {
            corners.reverse();
        }
        let star = Area::Polygon(corners).checked().unwrap();
        prop_assert!(star.contains(&at(centre)) && star.contains(&at(ray(2, 0.99))));
        prop_assert!(!star.contains(&at(ray(1, 0.31))));
        prop_assert!(!star.contains(&at(travel(centre, 0.0, 20_003_931.0))));
    }
}

#[test]
fn a_volume_has_a_floor_and_a_ceiling() {
    let centre = Position::new(47.0, 11.0).unwrap();
    let ellipse = Ellipse { centre, semi_major_m: 90.0, semi_minor_m: 50.0, orientation_deg: 0.0 };
    let volume = Area::Volume { ellipse, lowest_m: 500.0, highest_m: 600.0 };
    let holds = |alt_hae_m| volume.contains(&Fix { alt_hae_m, ..at(centre) });
    assert_eq!(
        [Some(499.0), Some(550.0), Some(601.0), None].map(holds),
        [false, true, false, true]
    );
}

#[test]
fn corners_on_one_line_have_no_extent() {
    let corners = [1.0, 2.0, 3.0].map(|lat| Position::new(lat, 8.0).unwrap());
    assert_eq!(Area::Polygon(corners.to_vec()).checked(), Err("has no extent"));
}

fn shapes(centre: Position, size_m: f64, ratio: f64, deg: f64) -> [Area; 4] {
    let (short_m, corner) = (size_m * ratio, |turn, m| travel(centre, deg + turn, m));
    [
        Area::Circle { centre, radius_m: size_m },
        Area::Ellipse(Ellipse {
            centre,
            semi_major_m: size_m,
            semi_minor_m: short_m,
            orientation_deg: deg,
        }),
        Area::Polygon(vec![
            corner(0.0, size_m),
            corner(120.0, size_m),
            corner(180.0, short_m),
            corner(240.0, size_m),
        ]),
        Area::Arc {
            centre,
            inner_m: short_m / 2.0,
            outer_m: size_m,
            offset_deg: deg,
            included_deg: 360.0 * ratio,
        },
    ]
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(64))]

    #[test]
    fn the_depth_is_the_radius_of_the_largest_circle_on_one_side(
        centre in places(), size_m in 50.0..5e4, ratio in 0.1..0.9, deg in 0.0..360.0,
        towards in 0.0..360.0, reach in 0.0..1.5,
    ) {
        let point = travel(centre, towards, size_m * reach);
        for area in shapes(centre, size_m, ratio, deg) {
            let (depth_m, is_inside) = (area.depth_m(&at(point)), area.contains(&at(point)));
            prop_assert_eq!(depth_m >= 0.0, is_inside);
            let crosses = |radius_m: f64| (0..360).any(|deg| {
                area.contains(&at(travel(point, deg.into(), radius_m))) != is_inside
            });
            prop_assert!(!crosses(depth_m.abs() * 0.98), "{area:?}");
            prop_assert!(crosses(depth_m.abs() * 1.1 + 0.01), "{area:?}");
        }
    }
}
