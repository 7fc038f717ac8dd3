//! When one device is off network.

use std::ops::Range;
use std::time::Duration;

use super::Plan;

/// The fleet's drops and the device's own outages, in order and without overlap. Only a drop can
/// outlast the drive, and then it has no end.
pub(super) fn draw(plan: &Plan, random: &mut fastrand::Rng) -> Vec<Range<Duration>> {
    let shared =
        plan.drops.iter().filter(|drop| drop.start < plan.duration).map(|drop| {
            drop.start..if drop.end > plan.duration { Duration::MAX } else { drop.end }
        });
    // One in each equal part of the drive, between two random moments.
    let part = plan.duration / plan.outages.max(1);
    let own = (0..plan.outages).map(|index| {
        let [a, b] = [(); 2].map(|()| part * index + part.mul_f64(random.f64()));
        a.min(b)..a.max(b)
    });
    let mut outages: Vec<_> = shared.chain(own).collect();
    outages.sort_by_key(|outage| outage.start);
    outages.dedup_by(|later, earlier| {
        let overlaps = later.start <= earlier.end;
        if overlaps {
            earlier.end = earlier.end.max(later.end);
        }
        overlaps
    });
    outages
}

#[cfg(test)]
mod tests {
    use super::*;

    const S: fn(u64) -> Duration = Duration::from_secs;

    fn drawn(drops: &[Range<u64>], outages: u32, seed: u64) -> Vec<Range<Duration>> {
        let drops = drops.iter().map(|drop| S(drop.start)..S(drop.end)).collect();
        let plan = Plan {
            duration: S(60),
            drops,
            outages,
            emergencies: Vec::new(),
            patience: S(0),
            seed,
            has_own_server: false,
        };
        draw(&plan, &mut fastrand::Rng::with_seed(seed))
    }

    #[test]
    fn drops_that_overlap_are_one_and_one_past_the_drive_never_ends() {
        let outages = drawn(&[50..61, 10..30, 15..20, 70..80], 0, 1);
        assert_eq!(outages, [S(10)..S(30), S(50)..Duration::MAX]);
    }

    #[test]
    fn a_devices_own_outages_follow_the_seed_and_end_with_the_drive() {
        let outages = drawn(&[], 3, 1);
        assert!(outages.len() == 3 && outages[2].end <= S(60), "{outages:?}");
        assert_eq!(outages, drawn(&[], 3, 1));
        assert_ne!(outages, drawn(&[], 3, 2));
    }
}
