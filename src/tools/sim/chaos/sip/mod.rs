//! The same seeds over SIP, against a scripted proxy and server.

mod alarm;
mod checkers;
mod peers;
mod pipe;
mod variant;

use checkers::Checkers;
use peers::Sip;
use variant::Variant;

use super::plan::Plan;
use super::run;
use super::totals::Totals;
use crate::tools::sim::world::{Peers, World};

fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let (plan, variant) = (Plan::draw(seed), Variant::of(seed));
    let (peers, checkers) = (Sip::new(&plan, variant), Checkers::new(&plan, variant, is_alone));
    let mut world = World::start(peers, checkers, plan.setup.quality, plan.start, seed).unwrap();
    let steps = plan.steps.into_iter().filter_map(|(at, step)| Some((at, variant.adapt(step)?)));
    run::drive(&mut world, variant.add_alarms(seed, steps.collect()));
    run::drain(&mut world, |world| {
        let status = world.peers.core().status(world.scene.agent_now());
        variant.replays && status.set_aside + status.stored > 0
    });
    world.scene.observer.check_deadlines(world.scene.now);
    let in_store = world.finish().unwrap();
    world.scene.observer.close(in_store, totals)
}

#[test]
fn alerts_arrive_and_nothing_is_lost_under_random_faults() {
    if let Some(Totals { history, discarded, alert_delays, late_alert_delays, .. }) =
        run::seeds(0..220, simulate)
    {
        let counts =
            [history, discarded, alert_delays.len() as u64, late_alert_delays.len() as u64];
        assert!(counts.iter().all(|&count| count > 20), "the faults do not bite");
    }
}
