//! What every protocol's simulation has, and what the world needs of a protocol.

use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use crate::agent::{Core, Notice, Now};
use crate::model::{Event, Fix, Timestamp};
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::request::LocationRequest;
use crate::tools::sim::network::{Network, Packet, Quality, Transit};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

/// The simulation's own files failed, or an action made no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct WorldError(String);

pub(super) fn fault(error: impl std::fmt::Display) -> WorldError {
    WorldError(error.to_string())
}

/// Is told of every step of the simulation, and changes nothing.
pub(in crate::tools::sim) trait Observer<M> {
    fn on_fix(&mut self, _now: Duration, _fix: &Fix) {}
    fn on_action(&mut self, _now: Duration, _action: &Action) {}
    #[cfg_attr(not(test), expect(dead_code, reason = "a replay's link keeps its quality"))]
    fn on_quality(&mut self, _now: Duration, _quality: Quality) {}
    fn on_notice(&mut self, _now: Duration, _notice: &Notice) {}
    /// Called before the receiver acts on the packet.
    fn on_transit_end(&mut self, _now: Duration, _transit: &Transit<M>) {}
}

/// The clock, the link and the disk. `M` is what the link carries.
pub(in crate::tools::sim) struct Scene<M, O> {
    pub observer: O,
    pub network: Network<M>,
    pub now: Duration,
    pub start: Timestamp,
    /// Where the triggers' clock stopped, once the log is over.
    pub log_end: Option<Duration>,
    /// How many packets have been made.
    pub packets: u64,
    pub server_faults: Vec<ServerFault>,
    pub rng: fastrand::Rng,
    pub folder: TempDir,
}

impl<M, O: Observer<M>> Scene<M, O> {
    pub fn agent_now(&self) -> Now {
        let trigger_time = self.log_end.unwrap_or(self.now);
        Now { trigger_time, ..Now::new(self.now, self.start + self.now) }
    }

    pub fn store_path(&self) -> PathBuf {
        self.folder.path().join("lmc.db")
    }

    pub fn next_packet_number(&mut self) -> u64 {
        self.packets += 1;
        self.packets
    }

    /// Of the faults that concern this kind of call, the latest counts.
    pub fn wrong_answer_to(&self, kind: CallKind) -> Option<&WrongAnswer> {
        self.server_faults.iter().rfind(|it| it.kinds.contains(&kind)).map(|it| &it.answer)
    }

    pub fn pass_on_notices(&mut self, core: &mut Core) {
        core.take_notices().iter().for_each(|notice| self.observer.on_notice(self.now, notice));
    }
}

/// An agent with one protocol's adapter, a server for it, and the transport of both.
pub(in crate::tools::sim) trait Peers<O> {
    type Packet: Packet;

    fn core(&mut self) -> &mut Core;

    /// In place of the agent that runs, if one does.
    fn start_agent(&mut self, scene: &mut Scene<Self::Packet, O>) -> Result<(), WorldError>;

    fn stop_agent(&mut self, now: Now);

    /// In place of the server that runs, if one does.
    fn start_server(&mut self, scene: &mut Scene<Self::Packet, O>) -> Result<(), WorldError>;

    fn tell_agent(&mut self, now: Now, event: Event);

    fn ask_agent(&mut self, scene: &mut Scene<Self::Packet, O>, request: &LocationRequest);

    fn configure_agent(
        &mut self,
        scene: &mut Scene<Self::Packet, O>,
        document: &ConfigurationDocument,
    ) -> Result<(), WorldError>;

    /// When either side next has something to do, but for the triggers.
    fn deadline(&mut self, now: Now) -> Option<Duration>;

    /// Runs the timers that are due, and sends all that either side wants to.
    fn advance(&mut self, scene: &mut Scene<Self::Packet, O>);

    /// Takes a packet that has arrived, and sends all that follows from it.
    fn receive(&mut self, scene: &mut Scene<Self::Packet, O>, packet: Self::Packet);

    /// Whether anything is under way but polls and pings.
    fn is_busy(&mut self, scene: &Scene<Self::Packet, O>) -> bool;

    /// Whether polls or pings go on for ever.
    fn keeps_alive(&self) -> bool;
}
