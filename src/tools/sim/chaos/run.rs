//! Plays seeds through the world, for either protocol.

use std::ops::Range;
use std::time::Duration;

use super::plan::Step;
use super::totals::Totals;
use crate::model::Event;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::world::{Observer, Peers, World};

/// What is set aside is offered again within this, and any pause that a server has asked for is over.
const LONGEST_WAIT: Duration = Duration::from_secs(3601);

pub(super) fn drive<P: Peers<O>, O: Observer<P::Packet>>(
    world: &mut World<P, O>,
    steps: Vec<(Duration, Step)>,
) {
    for (at, step) in steps {
        world.run_until(at);
        match step {
            Step::Fix(fix) => world.fix(fix),
            Step::Act(action) => world.act(&action).unwrap(),
            Step::Link(quality) => world.set_quality(quality),
        }
    }
}

/// Mends the link, and runs until the agent has handed over all that it will unasked. `must_wait`
/// says whether something is left that only time mends.
pub(super) fn drain<P: Peers<O>, O: Observer<P::Packet>>(
    world: &mut World<P, O>,
    must_wait: impl Fn(&mut World<P, O>) -> bool,
) {
    world.act(&Action::Tell(Event::LinkUp)).unwrap();
    world.settle();
    if must_wait(world) {
        world.run_until(world.scene.now + LONGEST_WAIT);
        world.settle();
    }
}

/// Runs the seeds of `MCLOC_SEEDS`, or else the usual ones, whose totals it gives. `simulate` gives
/// what the checkers found wrong, and narrates a seed that is run alone.
pub(super) fn seeds(
    usual: impl Iterator<Item = u64>,
    simulate: fn(u64, bool, &mut Totals) -> Vec<String>,
) -> Option<Totals> {
    let chosen: Option<Range<u64>> = std::env::var("MCLOC_SEEDS").ok().map(|text| {
        let (first, end) = text.split_once("..").expect("MCLOC_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let seeds = chosen.clone().map_or_else(|| Vec::from_iter(usual), Vec::from_iter);
    let (mut totals, mut failures) = (Totals::default(), 0);
    for &seed in &seeds {
        let run = std::panic::AssertUnwindSafe(|| simulate(seed, seeds.len() == 1, &mut totals));
        let faults = std::panic::catch_unwind(run).unwrap_or_else(|_| vec!["panic".into()]);
        for fault in faults.iter().take(3) {
            println!("seed {seed}: {fault}");
        }
        if !faults.is_empty() {
            println!("repeat it with: scripts/simulate.sh 1 {seed}");
            failures += 1;
            assert!(failures < 10, "ten seeds have failed");
        }
    }
    println!("{} seeds from {}: {}", seeds.len(), seeds[0], totals.summary());
    assert_eq!(failures, 0, "seeds failed");
    chosen.is_none().then_some(totals)
}
