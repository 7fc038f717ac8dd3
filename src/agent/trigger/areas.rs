//! Which side of each geographic area the device is on.

use crate::model::{Area, Configuration, Edge, Fix, Position, Rule};

/// One stray fix is no crossing.
const FIXES_TO_CROSS: u32 = 2;
/// Noise carries a device that is parked on an edge across it two fixes in a row, again and again.
/// So near its last crossing, on a jittery track or after a few returns, crossing back takes this many.
const FIXES_TO_CROSS_BACK: u32 = 20;
const PLACE_RADIUS_M: f64 = 50.0;
const FREE_RETURNS: u32 = 3;
/// A step that differs from the one before by more than this is a jerk.
const JERK_M: f64 = 0.3;

#[derive(Default)]
pub(super) struct Areas {
    watches: Vec<Watch>,
    track: Track,
}

/// Tells steady movement, or rest, from noise.
#[derive(Default)]
struct Track {
    /// The latest position, and the length of the step to it.
    latest: Option<(Position, f64)>,
    /// A bit for each of the last eight steps that was no jerk.
    steady_steps: u8,
}

impl Track {
    /// Says whether the track is steady now.
    fn step_to(&mut self, position: Position) -> bool {
        let (from, step_before_m) = self.latest.unwrap_or((position, 0.0));
        let step_m = from.distance_m(position);
        self.steady_steps =
            self.steady_steps << 1 | u8::from((step_m - step_before_m).abs() <= JERK_M);
        self.latest = Some((position, step_m));
        self.steady_steps.count_ones() >= 4
    }
}

struct Watch {
    area: Area,
    is_inside: Option<bool>,
    fixes_across: u32,
    last_crossing: Option<Position>,
    fixes_away: u32,
    /// Crossings in a row that were near the one before.
    returns: u32,
}

impl Areas {
    /// Areas of criteria that are not in force are watched too, so a change of state misses nothing.
    pub fn watch(&mut self, configuration: &Configuration, fix: Option<&Fix>) {
        let Configuration { normal, emergency, off_network, .. } = configuration;
        let mut before = std::mem::take(&mut self.watches);
        for trigger in
            [&normal.criteria, &emergency.criteria, off_network].into_iter().flatten().flatten()
        {
            let Rule::Area { area, .. } = &trigger.rule else { continue };
            if self.watches.iter().all(|watch| watch.area != *area) {
                let known = before.iter().position(|watch| watch.area == *area);
                self.watches.push(
                    known.map_or_else(|| Watch::new(area, fix), |index| before.swap_remove(index)),
                );
            }
        }
    }

    pub fn crossings(&mut self, fix: &Fix) -> Vec<(Edge, Area)> {
        let is_steady = !self.watches.is_empty() && self.track.step_to(fix.position);
        self.watches
            .iter_mut()
            .filter_map(|watch| Some((watch.crossing(fix, is_steady)?, watch.area.clone())))
            .collect()
    }
}

impl Watch {
    fn new(area: &Area, fix: Option<&Fix>) -> Self {
        let is_inside = fix.map(|fix| area.contains(fix));
        Self {
            area: area.clone(),
            is_inside,
            fixes_across: 0,
            last_crossing: None,
            fixes_away: 0,
            returns: 0,
        }
    }

    fn crossing(&mut self, fix: &Fix, is_steady: bool) -> Option<Edge> {
        if let Some(place) = self.last_crossing {
            count_in_a_row(&mut self.fixes_away, place.distance_m(fix.position) >= PLACE_RADIUS_M);
            self.last_crossing.take_if(|_| self.fixes_away >= FIXES_TO_CROSS);
        }
        let is_inside = self.area.contains(fix);
        count_in_a_row(
            &mut self.fixes_across,
            *self.is_inside.get_or_insert(is_inside) != is_inside,
        );
        let is_return = self.last_crossing.is_some();
        let may_be_noise = is_return && !(is_steady && self.returns < FREE_RETURNS);
        let needed = if may_be_noise { FIXES_TO_CROSS_BACK } else { FIXES_TO_CROSS };
        if self.fixes_across < needed {
            return None;
        }
        (self.is_inside, self.last_crossing) = (Some(is_inside), Some(fix.position));
        (self.fixes_across, self.fixes_away) = (0, 0);
        count_in_a_row(&mut self.returns, is_return);
        Some(if is_inside { Edge::Enter } else { Edge::Exit })
    }
}

fn count_in_a_row(count: &mut u32, holds: bool) {
    *count = if holds { *count + 1 } else { 0 };
}
