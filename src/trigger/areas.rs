//! Which side of each geographic area the device is on.

use crate::model::{Area, Configuration, Edge, Fix, Position, Rule};

/// One stray fix is no crossing.
const FIXES_TO_CROSS: u32 = 2;
/// Noise carries a device that is parked on an edge across it two fixes in a row, again and again.
/// So until the device has left the place of its last crossing, crossing back takes this many.
const FIXES_TO_CROSS_BACK: u32 = 20;
const PLACE_RADIUS_M: f64 = 50.0;

#[derive(Default)]
pub(super) struct Areas(Vec<Watch>);

struct Watch {
    area: Area,
    is_inside: Option<bool>,
    fixes_across: u32,
    last_crossing: Option<Position>,
    fixes_away: u32,
}

impl Areas {
    /// Areas of criteria that are not in force are watched too, so a change of state misses nothing.
    pub fn watch(&mut self, configuration: &Configuration, fix: Option<&Fix>) {
        let Configuration { normal, emergency, off_network, .. } = configuration;
        let mut before = std::mem::take(&mut self.0);
        for trigger in
            [&normal.criteria, &emergency.criteria, off_network].into_iter().flatten().flatten()
        {
            let Rule::Area { area, .. } = &trigger.rule else { continue };
            if self.0.iter().all(|watch| watch.area != *area) {
                let known = before.iter().position(|watch| watch.area == *area);
                self.0.push(
                    known.map_or_else(|| Watch::new(area, fix), |index| before.swap_remove(index)),
                );
            }
        }
    }

    pub fn crossings(&mut self, fix: &Fix) -> Vec<(Edge, Area)> {
        self.0
            .iter_mut()
            .filter_map(|watch| Some((watch.crossing(fix)?, watch.area.clone())))
            .collect()
    }
}

impl Watch {
    fn new(area: &Area, fix: Option<&Fix>) -> Self {
        let is_inside = fix.map(|fix| area.contains(fix));
        Self { area: area.clone(), is_inside, fixes_across: 0, last_crossing: None, fixes_away: 0 }
    }

    fn crossing(&mut self, fix: &Fix) -> Option<Edge> {
        if let Some(place) = self.last_crossing {
            count_in_a_row(&mut self.fixes_away, place.distance_m(fix.position) >= PLACE_RADIUS_M);
            self.last_crossing.take_if(|_| self.fixes_away >= FIXES_TO_CROSS);
        }
        let is_inside = self.area.contains(fix);
        count_in_a_row(
            &mut self.fixes_across,
            *self.is_inside.get_or_insert(is_inside) != is_inside,
        );
        let needed =
            if self.last_crossing.is_some() { FIXES_TO_CROSS_BACK } else { FIXES_TO_CROSS };
        if self.fixes_across < needed {
            return None;
        }
        (self.is_inside, self.last_crossing) = (Some(is_inside), Some(fix.position));
        (self.fixes_across, self.fixes_away) = (0, 0);
        Some(if is_inside { Edge::Enter } else { Edge::Exit })
    }
}

fn count_in_a_row(count: &mut u32, holds: bool) {
    *count = if holds { *count + 1 } else { 0 };
}
