//! GeographicArea (TS 29.572 clause 6.1.6.2.5).

use super::node::Node;
use crate::model::{Area, Ellipse};
use crate::support::json::Invalid;

const MAX_CORNERS: usize = 15;
const MAX_INNER_RADIUS_M: u32 = 327_675;

pub(super) fn read(node: &Node) -> Result<Area, Invalid> {
    let shape: String = node.required("shape")?;
    // Confidence describes a measurement; an area to watch has no use for it.
    node.number("confidence", 0, 100)?;
    node.number("vConfidence", 0, 100)?;
    let area = match shape.as_str() {
        "POINT" | "POINT_ALTITUDE" => Err("has no extent"),
        "POINT_UNCERTAINTY_CIRCLE" => Ok(Area::Circle {
            centre: node.required("point")?,
            radius_m: metres(node, "uncertainty")?,
        }),
        "POINT_UNCERTAINTY_ELLIPSE" => Ok(Area::Ellipse(ellipse(node)?)),
        "POINT_ALTITUDE_UNCERTAINTY" => Ok(volume(node)?),
        "POLYGON" => Ok(polygon(node)?),
        "ELLIPSOID_ARC" => Ok(arc(node)?),
        _ => Err("is none of the seven shapes of a GeographicArea"),
    };
    area.and_then(Area::checked).map_err(|why| node.fault(format!("the shape {shape} {why}")))
}

fn ellipse(node: &Node) -> Result<Ellipse, Invalid> {
    let axes = node.get("uncertaintyEllipse")?.ok_or_else(|| node.missing("uncertaintyEllipse"))?;
    Ok(Ellipse {
        centre: node.required("point")?,
        semi_major_m: metres(&axes, "semiMajor")?,
        semi_minor_m: metres(&axes, "semiMinor")?,
        orientation_deg: whole(&axes, "orientationMajor", 180)?,
    })
}

fn volume(node: &Node) -> Result<Area, Invalid> {
    let ellipse = ellipse(node)?;
    let altitude_m: f64 = node.required("altitude")?;
    let reach_m = metres(node, "uncertaintyAltitude")?;
    // No receiver measures one exact altitude, so a flat shape is the ellipse at any height.
    if reach_m == 0.0 {
        return Ok(Area::Ellipse(ellipse));
    }
    Ok(Area::Volume { ellipse, lowest_m: altitude_m - reach_m, highest_m: altitude_m + reach_m })
}

fn polygon(node: &Node) -> Result<Area, Invalid> {
    let corners = node.list("pointList", MAX_CORNERS)?;
    if corners.len() < 3 {
        return Err(node.fault("a POLYGON needs a pointList of at least 3 points"));
    }
    Ok(Area::Polygon(corners.iter().map(Node::parse).collect::<Result<_, _>>()?))
}

fn arc(node: &Node) -> Result<Area, Invalid> {
    let inner_m = whole(node, "innerRadius", MAX_INNER_RADIUS_M)?;
    Ok(Area::Arc {
        centre: node.required("point")?,
        inner_m,
        outer_m: inner_m + metres(node, "uncertaintyRadius")?,
        offset_deg: whole(node, "offsetAngle", 360)?,
        included_deg: whole(node, "includedAngle", 360)?,
    })
}

fn metres(node: &Node, name: &str) -> Result<f64, Invalid> {
    let member = node.get(name)?.ok_or_else(|| node.missing(name))?;
    let metres: f64 = member.parse()?;
    if metres < 0.0 { Err(member.fault("must not be negative")) } else { Ok(metres) }
}

fn whole(node: &Node, name: &str, most: u32) -> Result<f64, Invalid> {
    node.number(name, 0, most)?.map(f64::from).ok_or_else(|| node.missing(name))
}
