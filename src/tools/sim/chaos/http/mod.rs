//! The seeds over TS 24.283, against the real server.

mod checkers;
mod configurations;
mod history;
mod live;
mod triggers;
mod truthful;

use checkers::Checkers;
use serde_json::json;

use super::plan::{self, Plan};
use super::run;
use super::totals::Totals;
use crate::tools::sim::world::World;
use crate::tools::sim::world::http::Http;

fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let plan = Plan::draw(seed);
    let checkers = Checkers::new(&plan, is_alone);
    let Plan { setup, start, steps, needs_asking } = plan;
    let quality = setup.quality;
    let mut world = World::start(Http::new(setup), checkers, quality, start, seed).unwrap();
    world.peers.register_at_once(&mut world.scene);
    run::drive(&mut world, steps);
    world.scene.observer.on_drive_end(world.scene.now);
    run::drain(&mut world, |world| {
        let status = world.peers.agent().status(world.scene.agent_now());
        status.set_aside > 0 || !status.registered
    });
    // With reporting cancelled, an alert is stored without a word to the server.
    let needs_asking = needs_asking || world.peers.agent().core().is_reporting_cancelled();
    // A link that has just become very slow can end a transfer or two, while the pages shrink.
    for _ in 0..if needs_asking { 4 } else { 0 } {
        if world.peers.agent().core().stored() == 0 {
            break;
        }
        let request = json!({ "requestId": "the-rest", "requestLocationHistory": {} });
        world.act(&plan::ask(request)).unwrap();
        world.settle();
    }
    let in_store = world.finish().unwrap();
    let at_server = world.peers.held_report_ids().unwrap();
    world.scene.observer.close(at_server, in_store, totals)
}

#[test]
fn the_promises_hold_under_random_faults() {
    if let Some(totals) = run::seeds(0..300, simulate) {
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
