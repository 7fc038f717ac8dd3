//! The same seeds against a stand-in for Traccar.

mod checkers;
mod message;
mod peers;

use std::time::Duration;

use checkers::Checkers;
use peers::Traccar;
use serde_json::json;

use super::plan::{Plan, Step};
use super::run;
use super::totals::Totals;
use crate::model::Event;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{ServerFault, WrongAnswer};
use crate::tools::sim::world::{Peers, World};

fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let mut plan = Plan::draw(seed);
    if seed % 2 == 1 {
        plan.add_emergencies_and_wrong_times();
    }
    if seed.is_multiple_of(4) {
        add_backlog(&mut plan);
    }
    let peers = Traccar::new(&plan);
    let checkers = Checkers::new(&plan, peers.stores_nothing(), is_alone);
    let mut world = World::start(peers, checkers, plan.setup.quality, plan.start, seed).unwrap();
    let steps = plan.steps.into_iter().filter_map(|(at, step)| Some((at, adapt(step)?)));
    run::drive(&mut world, steps.collect());
    run::drain(&mut world, |world| {
        let status = world.peers.core().status(world.scene.agent_now());
        status.set_aside + status.stored > 0
    });
    world.scene.observer.check_deadlines(world.scene.now);
    let in_store = world.finish().unwrap();
    world.scene.observer.close(&world.peers.stand_in, in_store, totals)
}

/// A report a second, and no network for the first two thirds of the drive, make history last long
/// enough to hold the marker up.
fn add_backlog(plan: &mut Plan) {
    let every_second = json!({ "periodicReport": { "periodicReport": 1 } });
    plan.setup.reporting = json!({ "triggeringCriteria": every_second }).into();
    let back_at = plan.steps.last().map_or(Duration::ZERO, |(at, _)| *at * 2 / 3);
    let tell = |at, event| (at, Step::Act(Action::Tell(event)));
    plan.steps.retain(|(at, step)| *at > back_at || !matches!(step, Step::Link(_)));
    plan.steps.extend([tell(Duration::ZERO, Event::LinkDown), tell(back_at, Event::LinkUp)]);
    plan.steps.sort_by_key(|(at, _)| *at);
}

/// A plan's step, as far as Traccar has it.
fn adapt(step: Step) -> Option<Step> {
    let Step::Act(Action::ServerRefuses(ServerFault { kinds, answer })) = step else {
        return (!matches!(step, Step::Act(Action::Ask(_) | Action::Configure(_)))).then_some(step);
    };
    let answer = match answer {
        // With any other body, a 200 would be a lie that no agent can see through.
        WrongAnswer::Status { status, retry_after, .. } if status == 200 => {
            WrongAnswer::Status { status, retry_after, body: Some("<html>Welcome</html>") }
        }
        WrongAnswer::Body(_) => WrongAnswer::Body("engineStop"),
        other => other,
    };
    Some(Step::Act(Action::ServerRefuses(ServerFault { kinds, answer })))
}

#[test]
fn alarms_go_off_and_nothing_is_lost_under_random_faults() {
    if let Some(Totals { history, discarded, alarms, alert_delays, late_alert_delays, .. }) =
        run::seeds(0..150, simulate)
    {
        let [at_once, late] = [alert_delays, late_alert_delays].map(|it| it.len() as u64);
        let counts = [history, discarded, alarms, at_once, late];
        assert!(counts.iter().all(|&count| count > 20), "the faults do not bite");
    }
}
