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
    /// Whether a datagram from another port of the proxy's address counts as the proxy's.
    pub trusts_other_ports: bool,
    /// Whom an emergency alert alarms. Without a group, an alert is only a report.
    pub alert_group: Option<Uri>,
    /// The MC service client id, if it is not the agent's own.
    pub client_id: Option<String>,
    /// Whether reports must be valid under the schema of Release 17.
    pub is_release_17: bool,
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

    /// The id by which the server knows this client. `own` is the agent's UUID.
    pub(super) fn client_id(&self, own: &str) -> String {
        self.client_id.clone().unwrap_or_else(|| format!("urn:uuid:{own}"))
    }

    /// The configured form of an identity, if it is one that the agent takes instructions from.
    pub(super) fn trusted_identity(&self, identity: &Uri) -> Option<&Uri> {
        [&self.server].into_iter().chain(&self.trusted).find(|it| it.is_same(identity))
    }

    /// [`Agent::open`](super::Agent::open) adds what follows from the transport and the alert group.
    pub fn capabilities(handover: Handover) -> Capabilities {
        Capabilities {
            status: false,
            location_in_answer: false,
            orders_by_time: false,
            retransmits: false,
            separate_alarm: false,
            locates_every_alert: true,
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
