//! The agent on a virtual clock, against a scripted proxy and server.

mod alarm;
mod alerts;
mod detour;
mod incoming;
mod outages;
mod registrars;
mod rig;
pub(crate) mod server;
mod session;
mod silence;
mod transactions;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use super::message::{self, Frame, Message};
use super::{Account, Service, Settings, Transport};
use crate::agent::store::Durability;
use crate::agent::{self, Handover};

pub(crate) const SERVICES: [Service; 3] = [Service::Mcptt, Service::Mcdata, Service::Mcvideo];
pub(crate) const PROXY: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 5060);

pub(crate) fn settings(folder: &Path, transport: Transport, seed: u64) -> Settings {
    let mut entropy = [0; 48];
    fastrand::Rng::with_seed(seed).fill(&mut entropy);
    let (seeds, entropy) = Settings::seeds(entropy);
    Settings {
        core: agent::Settings {
            mc_service_ids: vec!["sip:unit7@mcptt.example.org".into()],
            store: folder.join("lmc.db"),
            durability: Durability::Unsynced,
            max_reports: agent::Settings::MAX_REPORTS,
            sync_within: agent::Settings::SYNC_WITHIN,
            max_fix_age: Duration::from_secs(5),
            retry_max: agent::Settings::RETRY_MAX,
            fallback: None,
            keeps_notices: true,
            capabilities: Settings::capabilities(Handover::None),
            seeds,
        },
        account: Account {
            identity: "sip:ue7@ims.example.org".parse().unwrap(),
            username: "ue7".into(),
            password: Some(server::PASSWORD.into()),
            transport,
        },
        service: Service::Mcptt,
        server: server::IDENTITY.parse().unwrap(),
        trusted: Vec::new(),
        trusts_other_ports: false,
        alert_group: None,
        client_id: None,
        is_release_17: false,
        has_tokens: true,
        timeout: agent::Settings::TIMEOUT,
        keep_alive: Settings::KEEP_ALIVE,
        entropy,
    }
}

/// One message that must be sound. `None` for a ping or a pong.
pub(crate) fn parse(bytes: &[u8]) -> Option<Message> {
    let Frame::Message(message) = message::datagram(bytes) else { return None };
    // The answer to a faulty request has its faults.
    assert!(message.fault.is_none() || message.status() >= Some(400), "{message:?}");
    Some(message)
}
