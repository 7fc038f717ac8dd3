//! What a seed decides about SIP besides its plan.

use std::time::Duration;

use crate::model::{Emergency, Event};
use crate::protocol::sip::Transport;
use crate::tools::sim::chaos::plan::Step;
use crate::tools::sim::network::Quality;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

/// Nothing tells a sender of datagrams that they queue up, so UDP has no promise on a slower link.
const SLOWEST_UDP_KBIT_PER_S: f64 = 16.0;

#[derive(Debug, Clone, Copy)]
pub(super) struct Variant {
    pub transport: Transport,
    pub replays: bool,
    /// Whether the server takes reports only from a registered connection and an authorised user.
    pub is_strict: bool,
    /// Whether a press raises an alarm, and is not only a report.
    pub has_group: bool,
    /// Whether a proxy for UDP takes TCP too.
    pub takes_streams: bool,
}

impl Variant {
    pub fn of(seed: u64) -> Self {
        let transport = if seed.is_multiple_of(3) { Transport::Udp } else { Transport::Tcp };
        Self {
            transport,
            replays: seed.is_multiple_of(2),
            is_strict: seed % 5 < 2,
            has_group: seed % 7 < 4,
            takes_streams: seed % 12 < 6,
        }
    }

    /// Makes most emergencies presses of the button, ends many of them soon, and begins some anew.
    pub fn add_alarms(self, seed: u64, mut steps: Vec<(Duration, Step)>) -> Vec<(Duration, Step)> {
        let (mut rng, mut added) = (fastrand::Rng::with_seed(!seed), Vec::new());
        let end = steps.last().map_or(Duration::ZERO, |(at, _)| *at);
        for (at, step) in steps.iter_mut().filter(|_| self.has_group) {
            let Step::Act(Action::Tell(Event::Emergency(emergency))) = step else { continue };
            *emergency = if rng.u8(..4) == 0 { *emergency } else { Emergency::Alert };
            let mut at = *at;
            let events = [Event::EmergencyEnd, Event::Emergency(Emergency::Alert)];
            for event in events.into_iter().take(rng.usize(..=2)) {
                at += Duration::from_millis(rng.u64(1..20_000) >> rng.u32(..8));
                added.extend((at < end).then_some((at, Step::Act(Action::Tell(event)))));
            }
        }
        steps.append(&mut added);
        steps.sort_by_key(|(at, _)| *at);
        steps
    }

    /// A plan's step, as far as SIP has it.
    pub fn adapt(self, step: Step) -> Option<Step> {
        // A strict server takes nothing without the registration, and no server can tell history.
        let widen = |kinds: &'static [CallKind]| match kinds {
            _ if self.is_strict => CallKind::GROUPS[0].1,
            [CallKind::Status | CallKind::History] => &[CallKind::Live],
            _ => kinds,
        };
        Some(match step {
            Step::Act(Action::ServerRefuses(fault)) => {
                let is_http = matches!(fault.answer, WrongAnswer::Body(_) | WrongAnswer::CloseIdle);
                let fault = ServerFault { kinds: widen(fault.kinds), ..fault };
                (!is_http).then_some(Step::Act(Action::ServerRefuses(fault)))?
            }
            Step::Act(Action::ServerAccepts(kinds)) => {
                Step::Act(Action::ServerAccepts(widen(kinds)))
            }
            Step::Link(quality) if !self.transport.is_stream() => {
                let kbit_per_s = quality.kbit_per_s.max(SLOWEST_UDP_KBIT_PER_S);
                Step::Link(Quality { kbit_per_s, ..quality })
            }
            other => other,
        })
    }
}
