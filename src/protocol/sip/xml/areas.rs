//! GeographicalArea: polygons and arcs, and their borders.

use super::coding;
use super::element::{Element, Fault};
use super::findings::Findings;
use crate::model::{Area, Position};

const MAX_BORDER_M: u32 = 127;
/// Half way round the Earth. A wider circle covers the globe, so no device could leave it.
const MAX_RADIUS_M: f64 = 2e7;

/// The schema allows a polygon and an arc together, and then both are watched.
pub(super) fn read(area: &Element, findings: &mut Findings) -> Result<Vec<Area>, Fault> {
    let parts = ["PolygonArea", "EllipsoidArcArea", "InnerBorderWidth", "OuterBorderWidth"];
    findings.expect_only(area, &parts);
    let [polygon, arc, inner, outer] = parts.map(|name| area.child(name));
    let mut width = |it: Option<_>| it.map_or(Ok(0), |it| findings.number(it, 0..=MAX_BORDER_M));
    let (inner_m, outer_m) = (width(inner)?.into(), width(outer)?.into());
    let polygon = polygon.map(|polygon| read_polygon(polygon, findings)).transpose()?;
    let arc = arc.map(|arc| read_arc(arc, findings)).transpose()?;
    let mut areas = Vec::new();
    for shape in [polygon, arc].into_iter().flatten() {
        let shape =
            usable(shape, inner_m).map_err(|why| Fault::Unusable(format!("its area {why}")));
        areas.push(shape?.with_border(inner_m, outer_m));
    }
    if areas.is_empty() { Err(Fault::Unusable("its area has no shape".into())) } else { Ok(areas) }
}

fn usable(shape: Area, inner_border_m: f64) -> Result<Area, &'static str> {
    let shape = shape.checked()?;
    // No point of the shape is further from its border than this depth.
    let depth_m = match &shape {
        Area::Arc { outer_m, .. } if *outer_m > MAX_RADIUS_M => return Err("covers the Earth"),
        Area::Arc { outer_m, included_deg, .. } if *included_deg >= 360.0 => *outer_m,
        Area::Arc { outer_m, included_deg, .. } => {
            let sin = (included_deg.min(180.0) / 2.0).to_radians().sin();
            outer_m * sin / (1.0 + sin)
        }
        Area::Polygon(corners) => least_width_m(corners) / 2.0,
        _ => f64::INFINITY,
    };
    match inner_border_m > 0.0 && depth_m <= inner_border_m {
        true => Err("is too small for its InnerBorderWidth"),
        false => Ok(shape),
    }
}

/// The narrowest strip along one of the sides that holds every corner.
fn least_width_m(corners: &[Position]) -> f64 {
    let sides = corners.iter().zip(corners.iter().cycle().skip(1));
    let widths = sides.map(|(from, to)| {
        let side_deg = from.polar(*to).1;
        let (left_m, right_m) = corners.iter().fold((0.0, 0.0), |(left_m, right_m), corner| {
            let (distance_m, azimuth_deg) = from.polar(*corner);
            let across_m = distance_m * (azimuth_deg - side_deg).to_radians().sin();
            (across_m.min(left_m), across_m.max(right_m))
        });
        right_m - left_m
    });
    widths.fold(f64::INFINITY, f64::min)
}

fn read_polygon(polygon: &Element, findings: &mut Findings) -> Result<Area, Fault> {
    findings.expect_only(polygon, &["Corner"]);
    let mut corners = Vec::new();
    for corner in polygon.children.iter().filter(|child| child.is("Corner")) {
        corners.push(read_point(corner, findings)?);
    }
    match corners.len() {
        3..=15 => Ok(Area::Polygon(corners)),
        count => Err(polygon.invalid(&format!("has {count} corners, not 3 to 15"))),
    }
}

fn read_arc(arc: &Element, findings: &mut Findings) -> Result<Area, Fault> {
    findings.expect_only(arc, &["Center", "Radius", "OffsetAngle", "IncludedAngle"]);
    let centre = read_point(arc.required("Center")?, findings)?;
    let mut number = |name, most| findings.number(arc.required(name)?, 0..=most).map(f64::from);
    Ok(Area::Arc {
        centre,
        inner_m: 0.0,
        outer_m: number("Radius", u32::MAX)?,
        offset_deg: 2.0 * number("OffsetAngle", 0xff)? % 360.0,
        included_deg: (2.0 * (number("IncludedAngle", 0xff)? + 1.0)).min(360.0),
    })
}

/// An area has no height and no accuracy, so a point's altitude and accuracy are listed as problems.
pub(super) fn read_point(point: &Element, findings: &mut Findings) -> Result<Position, Fault> {
    findings.expect_only(point, &["latitude", "longitude"]);
    let mut code = |name| {
        let coordinate = point.required(name)?;
        findings.expect_only(coordinate, &["threebytes"]);
        findings.number(coordinate.child("threebytes").unwrap_or(coordinate), 0..=0xff_ffff)
    };
    Ok(coding::position(code("latitude")?, code("longitude")?))
}
