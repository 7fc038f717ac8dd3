//! The same seeds over SIP, against a scripted proxy and server.

mod checkers;
mod pipe;
mod world;

use std::time::Duration;

use checkers::Checkers;
use world::World;

use super::plan::{Plan, Step};
use super::{Totals, run_seeds};
use crate::model::Event;
use crate::protocol::sip::Transport;
use crate::tools::sim::network::Quality;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

/// Long enough for the longest pause, and for what was set aside to be offered again.
const LONGEST_DRAIN: Duration = Duration::from_secs(3 * 3600);
const SLOWEST_UDP_KBIT_PER_S: f64 = 16.0;
const QUIET: Duration = Duration::from_secs(120);

/// What the seed decides besides its [`Plan`].
#[derive(Debug, Clone, Copy)]
struct Variant {
    transport: Transport,
    replays: bool,
    /// Whether the server takes reports only from a registered connection and an authorised user.
    is_strict: bool,
}

impl Variant {
    fn of(seed: u64) -> Self {
        let transport = if seed.is_multiple_of(3) { Transport::Udp } else { Transport::Tcp };
        Self { transport, replays: seed.is_multiple_of(2), is_strict: seed % 5 < 2 }
    }

    /// Nothing tells a sender of datagrams that they queue up, so UDP has no promise on a slower link.
    fn limit(self, quality: Quality) -> Quality {
        let least = if self.transport.is_stream() { 0.0 } else { SLOWEST_UDP_KBIT_PER_S };
        Quality { kbit_per_s: quality.kbit_per_s.max(least), ..quality }
    }

    /// A server's faults, as far as SIP has them.
    fn adapt(self, action: Action) -> Option<Action> {
        // A strict server takes nothing without the registration, and no server can tell history.
        let widen = |kinds: &'static [CallKind]| match kinds {
            _ if self.is_strict => CallKind::GROUPS[0].1,
            [CallKind::Status | CallKind::History] => &[CallKind::Live],
            _ => kinds,
        };
        Some(match action {
            Action::ServerRefuses(ServerFault {
                answer: WrongAnswer::Body(_) | WrongAnswer::CloseIdle,
                ..
            }) => {
                return None;
            }
            Action::ServerRefuses(fault) => {
                Action::ServerRefuses(ServerFault { kinds: widen(fault.kinds), ..fault })
            }
            Action::ServerAccepts(kinds) => Action::ServerAccepts(widen(kinds)),
            other => other,
        })
    }
}

fn simulate(seed: u64, is_alone: bool, totals: &mut Totals) -> Vec<String> {
    let (plan, variant) = (Plan::draw(seed), Variant::of(seed));
    let mut world = World::start(&plan, variant, Checkers::new(&plan, variant, is_alone));
    for (at, step) in plan.steps {
        world.run_until(at);
        match step {
            Step::Fix(fix) => world.fix(fix),
            Step::Act(action) => variant.adapt(action).iter().for_each(|it| world.act(it)),
            Step::Link(quality) => world.set_quality(variant.limit(quality)),
        }
    }
    let drive_end = world.end_drive();
    world.act(&Action::Tell(Event::LinkUp));
    while world.now() < drive_end + LONGEST_DRAIN && !world.has_drained() {
        world.run_until(world.now() + QUIET);
    }
    world.run_until(world.now() + QUIET);
    let (checkers, in_store) = world.finish();
    checkers.close(in_store, totals)
}

#[test]
fn alerts_arrive_and_nothing_is_lost_under_random_faults() {
    if let Some(Totals { history, discarded, alert_delays, late_alert_delays, .. }) =
        run_seeds(0..180, simulate)
    {
        let counts =
            [history, discarded, alert_delays.len() as u64, late_alert_delays.len() as u64];
        assert!(counts.iter().all(|&count| count > 20), "the faults do not bite");
    }
}
