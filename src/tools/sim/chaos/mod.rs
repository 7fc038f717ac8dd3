//! The seeded simulation: random drives and faults, with checkers watching the link.
//!
//! `scripts/simulate.sh` runs any range of seeds, and `scripts/planted-bugs.sh` shows that each checker can fail.

mod checkers;
mod plan;
#[cfg(feature = "sip")]
mod sip;

use std::ops::Range;
use std::time::Duration;

use checkers::Checkers;
use plan::{Plan, Step};

use serde_json::json;

use super::scenario::Action;
use super::world::World;
use crate::agent::Now;
use crate::model::Event;

const SEEDS_IN_TESTS: Range<u64> = 0..300;

#[derive(Debug, Default)]
struct Totals {
    reports: u64,
    history: u64,
    discarded: u64,
    duplicates: u64,
    cancels: u64,
    /// Requests and configurations that came down a poll.
    polled_calls: u64,
    /// Reports that had to go live.
    live_judged: u64,
    alert_delays: Vec<Duration>,
    late_alert_delays: Vec<Duration>,
}

impl Totals {
    fn summary(&mut self) -> String {
        let spread = |delays: &mut Vec<Duration>| {
            delays.sort();
            let (median, worst) = (delays.get(delays.len() / 2).copied(), delays.last().copied());
            let [median, worst] = [median, worst].map(Option::unwrap_or_default);
            format!("{} (median {median:.2?}, worst {worst:.2?})", delays.len())
        };
        let (at_once, late) = (spread(&mut self.alert_delays), spread(&mut self.late_alert_delays));
        let Self {
            reports,
            history,
            discarded,
            duplicates,
            cancels,
            polled_calls,
            live_judged,
            ..
        } = self;
        format!(
            "{reports} reports, {history} as history, {discarded} discarded, {duplicates} duplicates, \
             {cancels} cancels in mid-transfer, {polled_calls} calls by poll, {live_judged} had to go live; \
             alerts with a free way {at_once}; after an obstacle {late}"
        )
    }
}

/// Gives what the checkers found wrong.
fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let plan = Plan::draw(seed);
    let checkers = Checkers::new(&plan, is_alone);
    let Plan { setup, start, steps, needs_asking } = plan;
    let mut world = World::start(setup, start, None, checkers).unwrap();
    for (at, step) in steps {
        world.run_until(at);
        match step {
            Step::Fix(fix) => world.fix(fix),
            Step::Act(action) => world.act(&action).unwrap(),
            Step::Link(quality) => {
                world.observer.on_quality(at, quality);
                world.network.quality = quality;
            }
        }
    }
    let drive_end = world.now();
    world.observer.on_drive_end(drive_end);
    world.act(&Action::Tell(Event::LinkUp)).unwrap();
    world.settle();
    // What is set aside is offered again within the hour, and a pause asked of a registration is over.
    let now = Now::new(world.now(), start + world.now());
    let status = world.agent().status(now);
    if status.set_aside > 0 || !status.registered {
        world.run_until(now.uptime + Duration::from_secs(3601));
        world.settle();
    }
    // With reporting cancelled, an alert is stored without a word to the server.
    let needs_asking = needs_asking || world.agent().core().is_reporting_cancelled();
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
    let (checkers, contents) = world.finish().unwrap();
    checkers.close(contents, totals)
}

/// Runs the seeds of `MCLOC_SEEDS`. Gives the totals if those were the usual ones.
fn run_seeds(
    usual: Range<u64>,
    simulate: fn(u64, bool, &mut Totals) -> Vec<String>,
) -> Option<Totals> {
    let seeds = std::env::var("MCLOC_SEEDS").map_or(usual.clone(), |text| {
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
    println!("seeds {seeds:?}: {}", totals.summary());
    assert_eq!(failures, 0, "seeds failed");
    (seeds == usual).then_some(totals)
}

#[test]
fn the_promises_hold_under_random_faults() {
    if let Some(totals) = run_seeds(SEEDS_IN_TESTS, simulate) {
        let Totals { history, discarded, duplicates, cancels, polled_calls, live_judged, .. } =
            totals;
        let [at_once, late] =
            [totals.alert_delays, totals.late_alert_delays].map(|it| it.len() as u64);
        assert!(
            [history, discarded, duplicates, cancels, polled_calls, live_judged, at_once, late]
                .iter()
                .all(|&count| count > 20),
            "the faults do not bite"
        );
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
