//! The driver that runs both cores on a virtual clock.

mod exchanges;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use exchanges::{HeldPoll, Pending};
use tempfile::TempDir;

use super::message::{Message, Side, Topic};
use super::network::{Condition, Network, Transit};
use super::scenario::{Action, Setup};
use super::server_fault::ServerFault;
use crate::agent::store::{Durability, Store};
use crate::agent::{Notice, Now};
use crate::model::{Event, Fix, ReportId, Timestamp};
use crate::protocol::http::{Agent, Settings};
use crate::server::{self, Server, Ticket};
use crate::support::exchange::CallError;

const TOKEN: &str = "simulated";
/// With nothing due for this long, both sides have nothing more to say.
const QUIET: Duration = Duration::from_secs(90);
/// A link that takes no stored report in this many messages is too poor to wait for.
const MAX_FRUITLESS_MESSAGES: u64 = 500;

/// Is told of every step of the simulation, and changes nothing.
pub(super) trait Observer {
    fn on_fix(&mut self, _now: Duration, _fix: &Fix) {}
    fn on_action(&mut self, _now: Duration, _action: &Action) {}
    fn on_notice(&mut self, _now: Duration, _notice: &Notice) {}
    fn on_sent(&mut self, _message: &Message) {}
    /// Called before the receiver acts on the message.
    fn on_transit_end(&mut self, _now: Duration, _landing: &Transit) {}
    /// A message of the agent's has reached the server, and no fault keeps the server from reading it.
    fn on_served(&mut self, _now: Duration, _message: &Message) {}
    /// A call has been given up, or has an answer that `took` this long.
    fn on_call_ended(&mut self, _exchange: u64, _took: Option<Duration>) {}
    /// Called once the agent has sent all that it wants to.
    fn on_idle(&mut self, _now: Duration, _agent: &Agent) {}
}

/// The simulation's own files failed, or an action made no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct WorldError(String);

fn fault(error: impl std::fmt::Display) -> WorldError {
    WorldError(error.to_string())
}

/// What the two stores hold at the end.
pub(super) struct StoreContents {
    pub at_server: Vec<String>,
    pub in_store: Vec<ReportId>,
}

pub(super) struct World<W> {
    pub observer: W,
    pub network: Network,
    setup: Setup,
    /// Absent only in the instant of a restart, as each holds a lock on its store.
    agent: Option<Agent>,
    server: Option<Server>,
    start: Timestamp,
    now: Duration,
    /// Where the triggers' clock stopped, once the log is over.
    log_end: Option<Duration>,
    are_triggers_stopped: bool,
    exchanges: BTreeMap<u64, Pending>,
    held_polls: BTreeMap<Ticket, HeldPoll>,
    /// Of those that concern a call, the latest counts.
    server_faults: Vec<ServerFault>,
    messages: u64,
    rng: fastrand::Rng,
    folder: TempDir,
}

impl<W: Observer> World<W> {
    /// Starts registered and configured. `first_fix` is there before that, so that the log-on has a position.
    pub fn start(
        setup: Setup,
        start: Timestamp,
        first_fix: Option<Fix>,
        observer: W,
    ) -> Result<Self, WorldError> {
        let mut rng = fastrand::Rng::with_seed(setup.seed);
        let mut world = Self {
            observer,
            network: Network::new(setup.quality, rng.u64(..)),
            setup,
            agent: None,
            server: None,
            start,
            now: Duration::ZERO,
            log_end: None,
            are_triggers_stopped: false,
            exchanges: BTreeMap::new(),
            held_polls: BTreeMap::new(),
            server_faults: Vec::new(),
            messages: 0,
            rng,
            folder: tempfile::tempdir()
                .map_err(|error| fault(format!("no temporary folder: {error}")))?,
        };
        world.start_server()?;
        world.start_agent()?;
        first_fix.into_iter().for_each(|fix| world.fix(fix));
        world.register_at_once();
        Ok(world)
    }

    #[cfg(test)]
    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().expect("the agent is running")
    }

    fn server(&mut self) -> &mut Server {
        self.server.as_mut().expect("the server is running")
    }

    fn agent_now(&self) -> Now {
        Now {
            trigger_time: self.log_end.unwrap_or(self.now),
            ..Now::new(self.now, self.start + self.now)
        }
    }

    fn server_now(&self) -> server::Now {
        server::Now { uptime: self.now, time: self.start + self.now }
    }

    pub fn fix(&mut self, fix: Fix) {
        self.pass_on_notices();
        self.observer.on_fix(self.now, &fix);
        let now = self.agent_now();
        self.agent().handle_fix(now, fix);
    }

    pub fn act(&mut self, action: &Action) -> Result<(), WorldError> {
        self.pass_on_notices();
        self.observer.on_action(self.now, action);
        let (now, server_now) = (self.agent_now(), self.server_now());
        match action {
            Action::Tell(event) => {
                match event {
                    Event::LinkDown => self.network.set_condition(self.now, Condition::Down),
                    Event::LinkUp => self.network.set_condition(self.now, Condition::Up),
                    _ => {}
                }
                self.agent().handle_event(now, event.clone());
            }
            Action::Blackhole => self.network.set_condition(self.now, Condition::Silent),
            Action::Restore => self.network.set_condition(self.now, Condition::Up),
            Action::Restart => {
                self.agent().stop(now);
                self.start_agent()?;
            }
            Action::PowerCut => self.start_agent()?,
            Action::RestartServer => self.start_server()?,
            Action::ServerRefuses(fault) => self.server_faults.push(fault.clone()),
            Action::ServerAccepts(kinds) => self.server_faults.retain(|it| !it.ends_with(kinds)),
            Action::Ask(request) => self.server().ask_device(server_now, (**request).clone()),
            Action::Configure(document) if !self.setup.agent.is_target_of(document) => {
                self.server().push_to_device(server_now, document);
            }
            Action::Configure(document) => {
                self.server().configure_device(server_now, document.clone()).map_err(fault)?
            }
        }
        Ok(())
    }

    /// Does all that is due before `time`. What is due at it waits, so that a fix and then events come first.
    pub fn run_until(&mut self, time: Duration) {
        while self.now < time {
            self.step();
            self.now = self.deadline().map_or(time, |deadline| deadline.clamp(self.now, time));
        }
    }

    /// Does what is due now, and lets no trigger fire after that, while the last fix grows old.
    pub fn stop_triggers(&mut self) {
        self.step();
        self.are_triggers_stopped = true;
        self.agent().core_mut().stop_triggers();
    }

    /// Stops the triggers' clock, and runs until there is nothing more to hand over. Says whether
    /// it got there, and did not give up.
    pub fn settle(&mut self) -> bool {
        self.step();
        self.log_end.get_or_insert(self.now);
        let (mut least_left, mut patience_ends) = (u64::MAX, 0);
        let mut busy_at = self.now;
        while self.network.condition() == Condition::Up {
            let left = self.agent().core().undelivered();
            if left < least_left {
                (least_left, patience_ends) = (left, self.messages + MAX_FRUITLESS_MESSAGES);
            } else if self.messages > patience_ends {
                return false;
            }
            let is_busy = !self.agent().is_idle()
                || !self.agent().core().link().is_on()
                || self.exchanges.values().any(|pending| !pending.is_poll)
                || self.network.carries(|message| message.topic != Topic::Poll);
            // Polls never end, so their timers are no reason to go on.
            if is_busy || !self.setup.is_behind_nat {
                busy_at = self.now;
            }
            let Some(next) = self.deadline().filter(|next| is_busy || *next < busy_at + QUIET)
            else {
                break;
            };
            self.now = next.max(self.now);
            self.step();
        }
        true
    }

    /// Stops the agent, and looks into both stores.
    pub fn finish(mut self) -> Result<(W, StoreContents), WorldError> {
        let now = self.agent_now();
        self.agent().stop(now);
        self.pass_on_notices();
        self.network.set_condition(self.now, Condition::Silent);
        while let Some(transit) = self.network.poll(Duration::MAX) {
            self.observer.on_transit_end(self.now, &transit);
        }
        let mut in_store = Vec::new();
        let mut store = Store::open_read_only(&self.store_path()).map_err(fault)?;
        let keep = |stored: crate::agent::store::Exported| {
            in_store.push(stored.recorded.id);
            ControlFlow::Continue(())
        };
        store.export(keep).map_err(fault)?;
        let at_server = self.server().held_report_ids().map_err(fault)?;
        Ok((self.observer, StoreContents { at_server, in_store }))
    }

    fn store_path(&self) -> PathBuf {
        self.folder.path().join("lmc.db")
    }

    fn deadline(&mut self) -> Option<Duration> {
        let triggers = self.agent().core().trigger_deadline().filter(|_| self.log_end.is_none());
        let timeouts = self.exchanges.values().map(|pending| pending.deadline).min();
        [
            triggers,
            timeouts,
            self.agent().uptime_deadline(),
            self.server().deadline(),
            self.network.deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Does what is due at this instant.
    fn step(&mut self) {
        let (now, server_now) = (self.agent_now(), self.server_now());
        self.agent().handle_timeout(now);
        if self.server().deadline().is_some_and(|deadline| deadline <= now.uptime) {
            self.server().handle_timeout(server_now);
        }
        while let Some((&exchange, _)) =
            self.exchanges.iter().find(|(_, pending)| pending.deadline <= self.now)
        {
            self.network.cut(self.now, |message| message.exchange == exchange);
            self.end(exchange, Err(CallError::Timeout));
        }
        self.send_calls();
        while let Some(transit) = self.network.poll(self.now) {
            if let Some(answer) = self.receive(transit) {
                self.network.send(self.now, answer);
            }
            self.send_calls();
        }
    }

    fn pass_on_notices(&mut self) {
        for notice in
            self.agent.as_mut().map(|agent| agent.core_mut().take_notices()).unwrap_or_default()
        {
            self.observer.on_notice(self.now, &notice);
        }
    }

    fn start_agent(&mut self) -> Result<(), WorldError> {
        self.forget_calls_of(Side::Agent);
        self.agent = None;
        let mut settings = Settings {
            durability: Durability::Unsynced,
            keeps_notices: true,
            ..self.setup.agent.settings(self.store_path())
        };
        if self.setup.is_behind_nat {
            settings.callback_root = Settings::NO_CALLBACKS.parse().map_err(fault)?;
        }
        self.rng.fill(&mut settings.entropy);
        self.agent = Some(Agent::open(settings, self.agent_now()).map_err(fault)?);
        if self.are_triggers_stopped {
            self.agent().core_mut().stop_triggers();
        }
        Ok(())
    }

    fn start_server(&mut self) -> Result<(), WorldError> {
        self.forget_calls_of(Side::Server);
        self.close_held_polls();
        self.server = None;
        let Setup { agent, reporting, fetch_history, .. } = &self.setup;
        let settings = server::Settings::for_one_device(
            agent.user(),
            TOKEN,
            Some(reporting.clone()),
            *fetch_history,
        );
        let server =
            Server::open(settings, &self.folder.path().join("lms.db"), false, self.rng.u64(..));
        self.server = Some(server.map_err(fault)?);
        Ok(())
    }
}
