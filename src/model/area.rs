//! The shapes of TS 23.032 that have an extent, and what lies inside them.

use super::{Fix, Position};

/// Past this distance from a corner, a polygon's inside could not be told from its outside.
const MAX_POLYGON_SPAN_M: f64 = 9_000_000.0;
const EARTH_RADIUS_M: f64 = 6_371_000.0;

/// Which way a device crosses the border of an area or a zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Edge {
    Enter,
    Exit,
}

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
    /// An entry must get `inner_m` past the edge of `shape`, and an exit `outer_m`.
    Bordered {
        shape: Box<Area>,
        inner_m: f64,
        outer_m: f64,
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
            Self::Bordered { shape, .. } => return shape.clone().checked().map(|_| self),
        };
        if has_extent { Ok(self) } else { Err("has no extent") }
    }

    /// Without widths the area stays as it is, and so keeps its side in the store.
    pub fn with_border(self, inner_m: f64, outer_m: f64) -> Self {
        match inner_m > 0.0 || outer_m > 0.0 {
            true => Self::Bordered { shape: Box::new(self), inner_m, outer_m },
            false => self,
        }
    }

    /// How far past the edge a crossing must get.
    pub fn border_m(&self, edge: Edge) -> f64 {
        match (self, edge) {
            (Self::Bordered { inner_m, .. }, Edge::Enter) => *inner_m,
            (Self::Bordered { outer_m, .. }, Edge::Exit) => *outer_m,
            _ => 0.0,
        }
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
            Self::Bordered { shape, .. } => shape.contains(fix),
        }
    }

    /// How far the fix is from the edge: positive inside, and negative outside.
    pub fn depth_m(&self, fix: &Fix) -> f64 {
        let point = fix.position;
        let signed = |to_edge_m: f64| if self.contains(fix) { to_edge_m } else { -to_edge_m };
        match self {
            Self::Circle { centre, radius_m } => radius_m - centre.distance_m(point),
            Self::Ellipse(ellipse) => ellipse.depth_m(point),
            Self::Volume { ellipse, lowest_m, highest_m } => {
                let vertical_m = fix.altitude_m().map(|m| (m - lowest_m).min(highest_m - m));
                ellipse.depth_m(point).min(vertical_m.unwrap_or(f64::INFINITY))
            }
            Self::Polygon(corners) => {
                let sides = corners.iter().zip(corners.iter().cycle().skip(1));
                let to_sides =
                    sides.map(|(from, to)| to_side_m(from.polar(*to), from.polar(point)));
                signed(to_sides.fold(f64::INFINITY, f64::min))
            }
            Self::Arc { centre, inner_m, outer_m, offset_deg, included_deg } => {
                let (distance_m, azimuth_deg) = centre.polar(point);
                let turn_deg = (azimuth_deg - offset_deg).rem_euclid(360.0);
                // An inner radius of 0 is no edge, and a whole ring has no ends.
                let radii = [Some(*outer_m), Some(*inner_m).filter(|m| *m > 0.0)];
                let to_arcs = radii.into_iter().flatten().map(|m| (distance_m - m).abs());
                let to_ends = [turn_deg, turn_deg - included_deg].into_iter().map(|deg| {
                    let (sin, cos) = deg.to_radians().sin_cos();
                    let along_m = distance_m * cos;
                    (along_m - along_m.clamp(*inner_m, *outer_m)).hypot(distance_m * sin)
                });
                let to_edges = to_arcs
                    .filter(|_| turn_deg <= *included_deg)
                    .chain(to_ends.filter(|_| *included_deg < 360.0));
                signed(to_edges.fold(f64::INFINITY, f64::min))
            }
            Self::Bordered { shape, .. } => shape.depth_m(fix),
        }
    }

    /// Names the area in the store, so it must not change from one release to the next.
    pub fn fingerprint(&self) -> u32 {
        let of_ellipse = |it: &Ellipse| {
            vec![
                it.centre.lat(),
                it.centre.lon(),
                it.semi_major_m,
                it.semi_minor_m,
                it.orientation_deg,
            ]
        };
        let (shape, numbers) = match self {
            Self::Circle { centre, radius_m } => (0, vec![centre.lat(), centre.lon(), *radius_m]),
            Self::Ellipse(ellipse) => (1, of_ellipse(ellipse)),
            Self::Volume { ellipse, lowest_m, highest_m } => {
                (2, [of_ellipse(ellipse), vec![*lowest_m, *highest_m]].concat())
            }
            Self::Polygon(corners) => {
                (3, corners.iter().flat_map(|it| [it.lat(), it.lon()]).collect())
            }
            Self::Arc { centre, inner_m, outer_m, offset_deg, included_deg } => (
                4,
                vec![centre.lat(), centre.lon(), *inner_m, *outer_m, *offset_deg, *included_deg],
            ),
            Self::Bordered { shape, inner_m, outer_m } => {
                (5, vec![shape.fingerprint().into(), *inner_m, *outer_m])
            }
        };
        let mut crc = flate2::Crc::new();
        crc.update(&[shape]);
        numbers.iter().for_each(|number| crc.update(&number.to_le_bytes()));
        crc.sum()
    }
}

/// From a point to one side of a polygon. Both are given as length and azimuth from the side's start.
fn to_side_m((length_m, side_deg): (f64, f64), (distance_m, point_deg): (f64, f64)) -> f64 {
    let (across, along) = (point_deg - side_deg).to_radians().sin_cos();
    let (sin, cos) = (distance_m / EARTH_RADIUS_M).sin_cos();
    let along_m = EARTH_RADIUS_M * (sin * along).atan2(cos);
    // Past its end, the next side is nearer.
    match (0.0..=length_m).contains(&along_m) {
        true => EARTH_RADIUS_M * (sin * across).asin().abs(),
        false => distance_m,
    }
}

impl Ellipse {
    /// There is no closed form. Each round replaces the edge by its circle of curvature at the
    /// nearest point so far.
    fn depth_m(&self, point: Position) -> f64 {
        let (distance_m, azimuth_deg) = self.centre.polar(point);
        let (across, along) = (azimuth_deg - self.orientation_deg).to_radians().sin_cos();
        let (x, y) = (distance_m * along.abs(), distance_m * across.abs());
        let (a, b) = (self.semi_major_m, self.semi_minor_m);
        let (mut sin, mut cos) = std::f64::consts::FRAC_PI_4.sin_cos();
        for _ in 0..8 {
            let (cx, cy) = ((a * a - b * b) * cos.powi(3) / a, (b * b - a * a) * sin.powi(3) / b);
            let scale = (a * cos - cx).hypot(b * sin - cy) / (x - cx).hypot(y - cy).max(1e-9);
            let next_cos = ((cx + (x - cx) * scale) / a).clamp(0.0, 1.0);
            let next_sin = ((cy + (y - cy) * scale) / b).clamp(0.0, 1.0);
            (sin, cos) = next_sin.atan2(next_cos).sin_cos();
        }
        let to_edge_m = (x - a * cos).hypot(y - b * sin);
        if (x / a).hypot(y / b) <= 1.0 { to_edge_m } else { -to_edge_m }
    }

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
