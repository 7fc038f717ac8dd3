//! The seeded simulation: random drives and faults, with checkers watching the link.
//!
//! `scripts/simulate.sh` runs any range of seeds, and `scripts/planted-bugs.sh` shows that each checker can fail.

mod checkers;
mod plan;

use std::ops::Range;
use std::time::Duration;

use checkers::Checkers;
use plan::{Plan, Step};

use serde_json::json;

use super::Action;
use super::world::World;
use crate::model::Event;

const SEEDS_IN_TESTS: Range<u64> = 0..300;

#[derive(Debug, Default)]
struct Totals {
    reports: u64,
    history: u64,
    discarded: u64,
    duplicates: u64,
    cancels: u64,
}

/// Gives what the checkers found wrong.
fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let Plan { setup, start, steps, needs_asking, may_discard } = Plan::draw(seed);
    let mut world = World::start(setup, start, None, Checkers::new(may_discard, is_alone)).unwrap();
    for (at, step) in steps {
        world.run_until(at);
        match step {
            Step::Fix(fix) => world.fix(fix),
            Step::Act(action) => world.act(&action).unwrap(),
            Step::Link(quality) => world.network.quality = quality,
        }
    }
    world.act(&Action::Tell(Event::LinkUp)).unwrap();
    world.settle();
    // A link that has just become very slow can end a transfer or two, while the pages shrink.
    for _ in 0..if needs_asking { 4 } else { 0 } {
        if world.agent().core().stored() == 0 {
            break;
        }
        world
            .act(&plan::ask(json!({ "requestId": "the-rest", "requestLocationHistory": {} })))
            .unwrap();
        world.settle();
    }
    let is_on_network = world.agent().core().link().is_on();
    let (checkers, contents) = world.finish().unwrap();
    checkers.close(contents, is_on_network, totals)
}

#[test]
fn the_promises_hold_under_random_faults() {
    let seeds = std::env::var("MCLOC_SEEDS").map_or(SEEDS_IN_TESTS, |text| {
        let (first, end) = text.split_once("..").expect("MCLOC_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let (mut totals, mut failures) = (Totals::default(), 0);
    for seed in seeds.clone() {
        let run = std::panic::AssertUnwindSafe(|| {
            simulate(seed, seeds.end - seeds.start == 1, &mut totals)
        });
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
    println!("seeds {seeds:?}: {totals:?}");
    assert_eq!(failures, 0, "seeds failed");
    if seeds == SEEDS_IN_TESTS {
        let Totals { history, discarded, duplicates, cancels, .. } = totals;
        assert!(
            [history, discarded, duplicates, cancels].iter().all(|&count| count > 20),
            "the faults do not bite"
        );
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
