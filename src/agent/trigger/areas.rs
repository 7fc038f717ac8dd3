//! Which side of each geographic area the device is on. `docs/development/triggers.md` has the rule.

use std::time::Duration;

use super::track::{Step, Track};
use crate::agent::store::AreaSides;
use crate::model::{Area, Configuration, Edge, Fix, Position, Rule};

/// A second, less the jitter of a receiver's times.
const CLEAR_STAY: Duration = Duration::from_millis(980);
/// The stay that counts however poor the fixes are.
const UNCLEAR_STAY: Duration = Duration::from_secs(60);
/// A gap in the fixes adds no more than this to such a stay.
const MAX_GAP: Duration = Duration::from_secs(15);
/// Time on the old side takes this much more off the stay, so that on the edge it never adds up.
const OLD_SIDE_WEIGHT: f64 = 1.5;
// Drift carries a device that is parked on an edge to and fro, so crossing back takes more, until
// the device has moved on: at its reported speed, or by this distance.
const MOVED_ON_M: f64 = 100.0;
const RETURN_SCATTERS: f64 = 10.0;
const RETURN_STAY: Duration = Duration::from_secs(600);
/// A pass that is less deep than the accuracy, and this many times as long, only grazes the edge.
const GRAZING_RATIO: f64 = 8.0;
/// The way between two fixes is looked at in steps of at least a metre, and in at most this many.
const MAX_SAMPLES: f64 = 500.0;

#[derive(Default)]
pub(in crate::agent) struct Areas {
    watches: Vec<Watch>,
    track: Track,
    have_sides_changed: bool,
}

struct Watch {
    area: Area,
    is_inside: Option<bool>,
    has_crossed: bool,
    /// How far the device can go before it could be near the edge. It saves most of the geometry.
    clearance_m: f64,
    /// How long it has been on the other side by more than the margin, since the first such fix.
    clear_stay: Option<Duration>,
    /// How long it has been on the other side at all.
    unclear_stay: Duration,
    /// Where it last crossed, until it has moved on.
    crossed_at: Option<Position>,
    /// The way inside so far, while the entry has not counted and the track agrees with the speed.
    pass: Option<Pass>,
}

#[derive(Default)]
struct Pass {
    length_m: f64,
    depth_m: f64,
}

impl Areas {
    /// Areas of criteria that are not in force are watched too, so a change of state misses nothing.
    pub(super) fn watch(&mut self, configuration: &Configuration, fix: Option<&Fix>) {
        let Configuration { normal, emergency, off_network, .. } = configuration;
        let sides = self.sides();
        let mut before = std::mem::take(&mut self.watches);
        for trigger in
            [&normal.criteria, &emergency.criteria, off_network].into_iter().flatten().flatten()
        {
            let Rule::Area { area, .. } = &trigger.rule else { continue };
            if self.watches.iter().all(|watch| watch.area != *area) {
                let known = before.iter().position(|watch| watch.area == *area);
                let new = || Watch::new(area.clone(), fix.map(|fix| area.contains(fix)));
                self.watches.push(known.map_or_else(new, |index| before.swap_remove(index)));
            }
        }
        if self.watches.is_empty() {
            self.track = Track::default();
        }
        self.have_sides_changed |= self.sides() != sides;
    }

    /// Takes up the sides of an earlier run, but for areas whose edge has been crossed since.
    pub fn restore(&mut self, sides: &AreaSides) {
        for watch in self.watches.iter_mut().filter(|watch| !watch.has_crossed) {
            let stored = sides.get(&watch.area.fingerprint()).copied();
            if stored.is_some() && stored != watch.is_inside {
                *watch = Watch::new(watch.area.clone(), stored);
            }
        }
        self.have_sides_changed = self.sides() != *sides;
    }

    /// The sides, if they have changed since the last call.
    pub fn take_sides(&mut self) -> Option<AreaSides> {
        std::mem::take(&mut self.have_sides_changed).then(|| self.sides())
    }

    pub(super) fn crossings(&mut self, now: Duration, fix: &Fix) -> Vec<(Edge, Area)> {
        let mut crossings = Vec::new();
        if self.watches.is_empty() {
            return crossings;
        }
        let step = self.track.step_to(now, fix);
        let scatter_m = self.track.scatter_m();
        for watch in &mut self.watches {
            let side = watch.is_inside;
            let edges = watch.crossings(fix, step.as_ref(), scatter_m);
            crossings.extend(edges.iter().map(|edge| (*edge, watch.area.clone())));
            self.have_sides_changed |= watch.is_inside != side;
        }
        crossings
    }

    fn sides(&self) -> AreaSides {
        self.watches.iter().filter_map(|it| Some((it.area.fingerprint(), it.is_inside?))).collect()
    }
}

impl Watch {
    fn new(area: Area, is_inside: Option<bool>) -> Self {
        Self {
            area,
            is_inside,
            has_crossed: false,
            clearance_m: 0.0,
            clear_stay: None,
            unclear_stay: Duration::ZERO,
            crossed_at: None,
            pass: None,
        }
    }

    fn crossings(&mut self, fix: &Fix, step: Option<&Step>, scatter_m: f64) -> &'static [Edge] {
        let is_inside = *self.is_inside.get_or_insert_with(|| self.area.contains(fix));
        let accuracy_m = fix.accuracy_m.unwrap_or(0.0);
        self.crossed_at.take_if(|place| {
            step.is_some_and(|step| step.agrees_with_speed)
                || place.distance_m(fix.position) > MOVED_ON_M + 2.0 * accuracy_m.max(scatter_m)
        });
        let (margin_m, longest_stay) = match self.crossed_at {
            None => (accuracy_m.max(scatter_m), UNCLEAR_STAY),
            Some(_) => (accuracy_m.max(scatter_m * RETURN_SCATTERS), RETURN_STAY),
        };
        self.clearance_m -=
            step.map_or(f64::INFINITY, |step| step.length_m + rise_m(&step.from, fix));
        if self.clearance_m > margin_m {
            return &[];
        }
        let across_m = self.across_m(fix, is_inside);
        self.clearance_m = -across_m;
        self.note_stay(across_m, margin_m, step.map(|step| step.duration).unwrap_or_default());
        if self.clear_stay >= Some(CLEAR_STAY) || self.unclear_stay >= longest_stay {
            return self.cross(fix, is_inside);
        }
        if is_inside || !self.follow_pass(fix, step, across_m, margin_m) {
            return &[];
        }
        // A pass that has not yet cleared the outer border is an entry so far.
        match self.across_m(fix, true) >= 0.0 {
            true => &[Edge::Enter, Edge::Exit],
            false => self.cross(fix, false),
        }
    }

    /// How far the fix is on the other side, beyond the border there.
    fn across_m(&self, fix: &Fix, is_inside: bool) -> f64 {
        match is_inside {
            true => -self.area.depth_m(fix) - self.area.border_m(Edge::Exit),
            false => self.area.depth_m(fix) - self.area.border_m(Edge::Enter),
        }
    }

    fn cross(&mut self, fix: &Fix, was_inside: bool) -> &'static [Edge] {
        *self = Self {
            has_crossed: true,
            crossed_at: Some(fix.position),
            ..Self::new(self.area.clone(), Some(!was_inside))
        };
        if was_inside { &[Edge::Exit] } else { &[Edge::Enter] }
    }

    fn note_stay(&mut self, across_m: f64, margin_m: f64, step: Duration) {
        self.clear_stay = (across_m > margin_m)
            .then(|| self.clear_stay.map_or(Duration::ZERO, |stay| stay + step));
        let step = step.min(MAX_GAP);
        self.unclear_stay = match across_m {
            _ if across_m > 0.0 => self.unclear_stay + step,
            _ if across_m < -margin_m => Duration::ZERO,
            _ => self.unclear_stay.saturating_sub(step.mul_f64(OLD_SIDE_WEIGHT)),
        };
    }

    /// Follows the straight way to the fix, and says whether it ends a pass through the area.
    fn follow_pass(&mut self, fix: &Fix, step: Option<&Step>, depth_m: f64, margin_m: f64) -> bool {
        let Some(step) = step.filter(|step| step.agrees_with_speed) else {
            self.pass = None;
            return false;
        };
        let mut along_m = 0.0;
        // The edge is at least `-depth_m` back from a fix that is outside.
        while along_m < step.length_m + depth_m.min(0.0) {
            let position = step.from.position.travel(step.azimuth_deg, along_m);
            let here_m = self.across_m(&Fix { position, ..*fix }, false);
            let safe_m = if here_m > 0.0 { here_m / 4.0 } else { -here_m };
            let stride_m =
                safe_m.max(1.0).max(step.length_m / MAX_SAMPLES).min(step.length_m - along_m);
            // A pass begins outside.
            if here_m > 0.0 && (along_m > 0.0 || self.pass.is_some()) {
                let pass = self.pass.get_or_insert_default();
                *pass =
                    Pass { length_m: pass.length_m + stride_m, depth_m: pass.depth_m.max(here_m) };
            } else if here_m > 0.0 {
                return false;
            }
            along_m += stride_m.max(1.0);
        }
        if depth_m > 0.0 {
            self.pass.get_or_insert_default();
        }
        let ended = self.pass.take_if(|_| depth_m <= 0.0);
        ended.is_some_and(|pass| pass.depth_m > margin_m.min(pass.length_m / GRAZING_RATIO))
    }
}

/// An altitude that comes or goes can change the side of a volume.
fn rise_m(from: &Fix, to: &Fix) -> f64 {
    match (from.altitude_m(), to.altitude_m()) {
        (Some(from), Some(to)) => (to - from).abs(),
        (None, None) => 0.0,
        _ => f64::INFINITY,
    }
}
