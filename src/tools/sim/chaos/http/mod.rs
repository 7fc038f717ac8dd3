//! The seeds over TS 24.283, against the real server.

mod alarms;
mod belief;
mod checkers;
mod configurations;
mod history;
mod live;
mod triggers;
mod truthful;

use std::time::Duration;

use checkers::Checkers;
use serde_json::json;

use super::plan::{self, Plan};
use super::run;
use super::totals::Totals;
use crate::tools::sim::world::World;
use crate::tools::sim::world::http::Http;

/// Time for the server to ask a silent device, and to believe it even if its clock was set back.
const CALM: Duration = Duration::from_secs(120);

fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let mut plan = Plan::draw(seed);
    // The last hundred of every four are hard on the server's belief.
    let is_eventful = seed % 400 >= 300;
    if is_eventful {
        plan.add_emergencies_and_wrong_times();
    }
    let checkers = Checkers::new(&plan, is_alone);
    let Plan { setup, start, steps, needs_asking } = plan;
    let quality = setup.quality;
    // Odd seeds poll, so each version of HTTP has seeds of both kinds.
    let peers = Http::new(setup).with_http2(seed % 4 >= 2);
    let mut world = World::start(peers, checkers, quality, start, seed).unwrap();
    world.peers.register_at_once(&mut world.scene);
    world.peers.check_silent_devices(&world.scene, is_eventful);
    run::drive(&mut world, steps);
    world.peers.check_silent_devices(&world.scene, false);
    world.scene.observer.on_drive_end(world.scene.now);
    run::drain(&mut world, |world| {
        let status = world.peers.agent().status(world.scene.agent_now());
        status.set_aside > 0 || !status.registered
    });
    world.peers.check_silent_devices(&world.scene, true);
    world.run_until(world.scene.now + CALM);
    world.peers.check_silent_devices(&world.scene, false);
    world.settle();
    let status = world.peers.agent().status(world.scene.agent_now());
    world.scene.observer.on_calm(status.emergency);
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
    let alarms = world.peers.server().open_alarms();
    world.scene.observer.close(at_server, &alarms, in_store, totals)
}

#[test]
fn the_promises_hold_under_random_faults() {
    if let Some(totals) = run::seeds(0..400, simulate) {
        let Totals { history, discarded, duplicates, cancels, polled_calls, live_judged, .. } =
            totals;
        let Totals { alarms, overtaken, .. } = totals;
        assert!(alarms > 20 && overtaken > 20, "the server is not put to the test");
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
