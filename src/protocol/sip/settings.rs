//! What the adapter is given at its start.

use std::time::Duration;

use super::{Service, Uri};
use crate::agent::{self, Capabilities, Handover, Seeds};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub fn is_stream(self) -> bool {
        self != Self::Udp
    }
}

/// Who the device is to its proxy. The struct has no `Debug`, so that the password cannot reach a log.
#[derive(Clone)]
pub(crate) struct Account {
    /// The public user identity, which has a user part.
    pub identity: Uri,
    pub username: String,
    pub password: Option<String>,
    pub transport: Transport,
}

pub(crate) struct Settings {
    pub core: agent::Settings,
    pub account: Account,
    pub service: Service,
    /// The participating function.
    pub server: Uri,
    /// Who else may configure the device and ask for its location.
    pub trusted: Vec<Uri>,
    /// Whether the driver has tokens for service authorisation.
    pub has_tokens: bool,
    /// How long a request may take.
    pub timeout: Duration,
    /// The longest silence from the proxy before the agent checks that it is still there.
    pub keep_alive: Duration,
    /// Makes branches, tags and nonces that nobody can guess.
    pub entropy: [u8; 16],
}

impl Settings {
    /// Many NATs forget a UDP mapping after 30 s.
    pub const KEEP_ALIVE: Duration = Duration::from_secs(25);
    pub const REPLAY_INTERVAL: Duration = Duration::from_millis(50);

    /// The configured form of an identity, if it is one that the agent takes instructions from.
    pub(super) fn trusted_identity(&self, identity: &Uri) -> Option<&Uri> {
        [&self.server].into_iter().chain(&self.trusted).find(|it| it.is_same(identity))
    }

    /// [`Agent::open`](super::Agent::open) adds what the transport can do.
    pub fn capabilities(handover: Handover) -> Capabilities {
        Capabilities {
            status: false,
            location_in_answer: false,
            orders_by_time: false,
            retransmits: false,
            handover,
        }
    }

    /// Splits a run's entropy into the core's part and the adapter's.
    pub fn seeds(entropy: [u8; 48]) -> (Seeds, [u8; 16]) {
        let parts = entropy.as_chunks().0;
        let rest = u128::from_le_bytes(parts[2]);
        let (id_prefix, jitter) = (rest as u64, (rest >> 64) as u64);
        (Seeds { client_id: parts[0], id_prefix, jitter }, parts[1])
    }
}
