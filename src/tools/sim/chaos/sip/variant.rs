//! What a seed decides about SIP besides its plan.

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
}

impl Variant {
    pub fn of(seed: u64) -> Self {
        let transport = if seed.is_multiple_of(3) { Transport::Udp } else { Transport::Tcp };
        Self { transport, replays: seed.is_multiple_of(2), is_strict: seed % 5 < 2 }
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
