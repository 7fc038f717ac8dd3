//! The driver that runs an agent and a server on a virtual clock, whatever their protocol.

pub(super) mod http;
mod scene;

use std::ops::ControlFlow;
use std::time::Duration;

pub(crate) use scene::WorldError;
use scene::fault;
pub(super) use scene::{Observer, Peers, Scene};

use super::network::{Condition, Network, Packet, Quality, Side};
use super::scenario::Action;
use crate::agent::store::Store;
use crate::model::{Event, Fix, ReportId, Timestamp};

/// With nothing due for this long, both sides have nothing more to say.
const QUIET: Duration = Duration::from_secs(90);
/// A link that takes no stored report in this many packets is too poor to wait for.
const MAX_FRUITLESS_PACKETS: u64 = 500;
/// More steps than this in one instant mean a deadline that never moves.
const MAX_STEPS_AT_ONCE: u32 = 100_000;

pub(super) struct World<P: Peers<O>, O> {
    pub peers: P,
    pub scene: Scene<P::Packet, O>,
    are_triggers_stopped: bool,
}

impl<P: Peers<O>, O: Observer<P::Packet>> World<P, O> {
    pub fn start(
        peers: P,
        observer: O,
        quality: Quality,
        start: Timestamp,
        seed: u64,
    ) -> Result<Self, WorldError> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let scene = Scene {
            observer,
            network: Network::new(quality, rng.u64(..)),
            now: Duration::ZERO,
            start,
            log_end: None,
            packets: 0,
            server_faults: Vec::new(),
            rng,
            folder: tempfile::tempdir()
                .map_err(|error| fault(format!("no temporary folder: {error}")))?,
        };
        let mut world = Self { peers, scene, are_triggers_stopped: false };
        world.peers.start_server(&mut world.scene)?;
        world.peers.start_agent(&mut world.scene)?;
        Ok(world)
    }

    pub fn fix(&mut self, fix: Fix) {
        let Self { peers, scene, .. } = self;
        scene.pass_on_notices(peers.core());
        scene.observer.on_fix(scene.now, &fix);
        peers.core().handle_fix(scene.agent_now(), fix);
    }

    #[cfg(test)]
    pub fn set_quality(&mut self, quality: Quality) {
        self.scene.observer.on_quality(self.scene.now, quality);
        self.scene.network.quality = quality;
    }

    pub fn act(&mut self, action: &Action) -> Result<(), WorldError> {
        let Self { peers, scene, .. } = self;
        scene.pass_on_notices(peers.core());
        scene.observer.on_action(scene.now, action);
        match action {
            Action::Tell(event) => {
                match event {
                    Event::LinkDown => scene.network.set_condition(scene.now, Condition::Down),
                    Event::LinkUp => scene.network.set_condition(scene.now, Condition::Up),
                    _ => {}
                }
                peers.tell_agent(scene.agent_now(), event.clone());
            }
            Action::Blackhole => scene.network.set_condition(scene.now, Condition::Silent),
            Action::Restore => scene.network.set_condition(scene.now, Condition::Up),
            Action::Restart => {
                self.stop_agent();
                self.restart_agent()?;
            }
            Action::PowerCut => self.restart_agent()?,
            Action::RestartServer => peers.start_server(scene)?,
            Action::ServerRefuses(fault) => scene.server_faults.push(fault.clone()),
            Action::ServerAccepts(kinds) => scene.server_faults.retain(|it| !it.ends_with(kinds)),
            Action::Ask(request) => peers.ask_agent(scene, request),
            Action::Configure(document) => peers.configure_agent(scene, document)?,
        }
        Ok(())
    }

    /// Does all that is due before `time`. What is due at it waits, so that a fix and then events come first.
    pub fn run_until(&mut self, time: Duration) {
        let mut steps_at_once = 0;
        while self.scene.now < time {
            self.step();
            let now = self.scene.now;
            self.scene.now = self.deadline().map_or(time, |deadline| deadline.clamp(now, time));
            steps_at_once = if self.scene.now == now { steps_at_once + 1 } else { 0 };
            assert!(steps_at_once < MAX_STEPS_AT_ONCE, "the agent spins at {now:?}");
        }
    }

    /// Does what is due now, and lets no trigger fire after that, while the last fix grows old.
    pub fn stop_triggers(&mut self) {
        self.step();
        self.are_triggers_stopped = true;
        self.peers.core().stop_triggers();
    }

    /// Stops the triggers' clock, and runs until there is nothing more to hand over. Says whether
    /// it got there, and did not give up.
    pub fn settle(&mut self) -> bool {
        self.step();
        self.scene.log_end.get_or_insert(self.scene.now);
        let (mut least_left, mut patience_ends) = (u64::MAX, 0);
        let mut busy_at = self.scene.now;
        while self.scene.network.condition() == Condition::Up {
            let Self { peers, scene, .. } = self;
            let left = peers.core().undelivered();
            if left < least_left {
                (least_left, patience_ends) = (left, scene.packets + MAX_FRUITLESS_PACKETS);
            } else if scene.packets > patience_ends {
                return false;
            }
            let is_busy = !peers.core().link().is_on() || peers.is_busy(scene);
            // Timers that never end are no reason to go on.
            if is_busy || !peers.keeps_alive() {
                busy_at = scene.now;
            }
            let Some(next) = self.deadline().filter(|next| is_busy || *next < busy_at + QUIET)
            else {
                break;
            };
            self.scene.now = next.max(self.scene.now);
            self.step();
        }
        true
    }

    /// Stops the agent, and gives the reports that are still in its store.
    pub fn finish(&mut self) -> Result<Vec<ReportId>, WorldError> {
        self.stop_agent();
        let scene = &mut self.scene;
        scene.network.set_condition(scene.now, Condition::Silent);
        while let Some(transit) = scene.network.poll(Duration::MAX) {
            scene.observer.on_transit_end(scene.now, &transit);
        }
        let mut in_store = Vec::new();
        let mut store = Store::open_read_only(&scene.store_path()).map_err(fault)?;
        let exported = store.export(|stored| {
            in_store.push(stored.recorded.id);
            ControlFlow::Continue(())
        });
        exported.map_err(fault)?;
        Ok(in_store)
    }

    fn deadline(&mut self) -> Option<Duration> {
        let Self { peers, scene, .. } = self;
        let triggers = peers.core().trigger_deadline().filter(|_| scene.log_end.is_none());
        let deadlines = [triggers, peers.deadline(scene.agent_now()), scene.network.deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// Does what is due at this instant.
    fn step(&mut self) {
        let Self { peers, scene, .. } = self;
        peers.core().handle_timeout(scene.agent_now());
        peers.advance(scene);
        while let Some(transit) = scene.network.poll(scene.now) {
            scene.observer.on_transit_end(scene.now, &transit);
            if transit.is_delivered {
                peers.receive(scene, transit.message);
            }
        }
    }

    fn stop_agent(&mut self) {
        self.peers.stop_agent(self.scene.agent_now());
        self.scene.pass_on_notices(self.peers.core());
    }

    fn restart_agent(&mut self) -> Result<(), WorldError> {
        self.scene.network.cut(self.scene.now, |packet| packet.sender() == Side::Agent);
        self.peers.start_agent(&mut self.scene)?;
        if self.are_triggers_stopped {
            self.peers.core().stop_triggers();
        }
        Ok(())
    }
}
