//! The shapes of TS 23.032 that have an extent, and what lies inside them.

use super::{Fix, Position};

/// Past this distance from a corner, a polygon's inside could not be told from its outside.
const MAX_POLYGON_SPAN_M: f64 = 9_000_000.0;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Area {
    Circle {
        centre: Position,
        radius_m: f64,
    },
    Ellipse(Ellipse),
    /// An ellipse between two altitudes.
    Volume {
        ellipse: Ellipse,
        lowest_m: f64,
        highest_m: f64,
    },
    /// Corners in either order, joined by geodesics.
    Polygon(Vec<Position>),
    /// Part of a ring, from `offset_deg` clockwise through `included_deg`.
    Arc {
        centre: Position,
        inner_m: f64,
        outer_m: f64,
        offset_deg: f64,
        included_deg: f64,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Ellipse {
    pub centre: Position,
    pub semi_major_m: f64,
    pub semi_minor_m: f64,
    /// The major axis, clockwise from north.
    pub orientation_deg: f64,
}

impl Area {
    /// Refuses an area that nobody could enter or leave, and says why.
    pub fn checked(self) -> Result<Self, &'static str> {
        let has_extent = match &self {
            Self::Circle { radius_m, .. } => *radius_m > 0.0,
            Self::Ellipse(ellipse) | Self::Volume { ellipse, .. } => {
                ellipse.semi_major_m > 0.0 && ellipse.semi_minor_m > 0.0
            }
            Self::Polygon(corners) => {
                if corners.iter().any(|&c| corners[0].distance_m(c) > MAX_POLYGON_SPAN_M) {
                    return Err("spans more than 9,000 km");
                }
                !is_one_line(corners)
            }
            Self::Arc { inner_m, outer_m, included_deg, .. } => {
                outer_m > inner_m && *included_deg > 0.0
            }
        };
        if has_extent { Ok(self) } else { Err("has no extent") }
    }

    /// A fix without an altitude is judged by its position alone.
    pub fn contains(&self, fix: &Fix) -> bool {
        let point = fix.position;
        match self {
            Self::Circle { centre, radius_m } => centre.distance_m(point) <= *radius_m,
            Self::Ellipse(ellipse) => ellipse.contains(point),
            Self::Volume { ellipse, lowest_m, highest_m } => {
                ellipse.contains(point)
                    && fix.altitude_m().is_none_or(|m| (*lowest_m..=*highest_m).contains(&m))
            }
            Self::Polygon(corners) => polygon_contains(corners, point),
            Self::Arc { centre, inner_m, outer_m, offset_deg, included_deg } => {
                let (distance_m, azimuth_deg) = centre.polar(point);
                (*inner_m..=*outer_m).contains(&distance_m)
                    && (azimuth_deg - offset_deg).rem_euclid(360.0) <= *included_deg
            }
        }
    }
}

impl Ellipse {
    fn contains(&self, point: Position) -> bool {
        let (distance_m, azimuth_deg) = self.centre.polar(point);
        let (across, along) = (azimuth_deg - self.orientation_deg).to_radians().sin_cos();
        distance_m * (along / self.semi_major_m).hypot(across / self.semi_minor_m) <= 1.0
    }
}

/// Seen from inside, the corners go once around the horizon. Azimuths need no map projection,
/// so the antimeridian and the poles are no special case.
fn polygon_contains(corners: &[Position], point: Position) -> bool {
    let (distance_m, first_deg) = point.polar(corners[0]);
    // The corners surround the far side of the Earth too.
    if distance_m > MAX_POLYGON_SPAN_M {
        return false;
    }
    let azimuths = corners[1..].iter().map(|&corner| point.polar(corner).1).chain([first_deg]);
    let (turned_deg, _) = azimuths.fold((0.0, first_deg), |(turned, previous), azimuth| {
        (turned + (azimuth - previous + 180.0).rem_euclid(360.0) - 180.0, azimuth)
    });
    turned_deg.abs() > 180.0
}

/// Whether all corners are within a centimetre of one geodesic.
fn is_one_line(corners: &[Position]) -> bool {
    let seen: Vec<_> = corners.iter().map(|&corner| corners[0].polar(corner)).collect();
    let line_deg = seen.iter().max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |far| far.1);
    seen.iter().all(|(m, deg)| (m * (deg - line_deg).to_radians().sin()).abs() < 0.01)
}

#[cfg(test)]
mod tests;
