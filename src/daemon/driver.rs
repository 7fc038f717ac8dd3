//! The loop that feeds the core and its endpoint. No rule of a protocol lives here.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tracing::info;

use super::endpoint::{Endpoint, Observer, Peer};
use super::handle::{Command, Handle};
use super::trigger_clock::{Step, TriggerClock};
use super::{Snapshot, StartError};
use crate::agent::Now;
use crate::input::source::{Health, Reading};
use crate::model::Timestamp;
use crate::support::system::{self, SleepDetector, Stopwatch};
use crate::support::words::count;

/// How long a source is held back for the first configuration.
const START_TIMEOUT: Duration = Duration::from_secs(5);
/// The agent runs this soon after a fix even with nothing due, so that it can tell if it was frozen
/// while the receiver went on. With a silent receiver it sets no such timer.
const FREEZE_CHECK: Duration = Duration::from_secs(10);

pub(crate) struct Driver {
    agent: Box<dyn Endpoint>,
    clock: Stopwatch,
    sleep: SleepDetector,
    freeze_check_at: Duration,
    trigger_clock: TriggerClock,
    source: Health,
    modem_problem: Option<String>,
    handle: Handle,
    commands: mpsc::Receiver<Command>,
    observer: Option<Arc<dyn Observer>>,
}

impl Driver {
    /// Opens the store, and whatever the protocol listens on.
    pub async fn start(peer: Peer) -> Result<Self, StartError> {
        let (clock, (handle, commands)) = (Stopwatch::start(), Handle::new());
        Ok(Self {
            agent: peer.start(Now::new(Duration::ZERO, system::time())).await?,
            clock,
            sleep: SleepDetector::new(),
            freeze_check_at: Duration::ZERO,
            trigger_clock: TriggerClock::new(1.0),
            source: Health::default(),
            modem_problem: None,
            handle,
            commands,
            observer: None,
        })
    }

    #[cfg(feature = "tools")]
    pub fn with_observer(self, observer: Arc<dyn Observer>) -> Self {
        Self { observer: Some(observer), ..self }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Runs until `stop`, and returns the final status.
    pub async fn run(
        mut self,
        mut readings: mpsc::Receiver<Reading>,
        log_speed: f64,
        stop: impl Future<Output = ()>,
    ) -> Snapshot {
        self.trigger_clock = TriggerClock::new(log_speed);
        let mut stop = pin!(stop);
        loop {
            let now = self.catch_up();
            self.notify_observer();
            self.agent.send(now, self.observer.as_ref());
            let wake_at = self.wake_at(now);
            self.sleep.expect_wake_by(wake_at.map(|at| at.max(self.clock.elapsed())));
            let wants_reading =
                self.trigger_clock.wants_reading() && !self.source_waits(now.uptime);
            // The branches are polled in random order, so that no flood starves another.
            tokio::select! {
                () = &mut stop => return self.stop().await,
                () = self.clock.sleep_until(wake_at) => {}
                Some(reading) = readings.recv(), if wants_reading => self.take_reading(reading),
                Some(command) = self.commands.recv() => self.handle_command(command),
                () = self.agent.receive() => {
                    let now = self.catch_up();
                    self.agent.handle_received(now);
                }
            }
        }
    }

    /// Handles the epochs and timers that are due, and returns the current time.
    fn catch_up(&mut self) -> Now {
        let (uptime, system_time) = (self.clock.elapsed(), system::time());
        if let Some(slept) = self.sleep.take_sleep(uptime) {
            self.wake(slept, uptime, system_time);
        }
        loop {
            let is_waiting = self.log_waits(uptime);
            if is_waiting {
                self.trigger_clock.pause_until(uptime);
            }
            let step = if is_waiting {
                Step::Present
            } else {
                self.trigger_clock.advance(uptime, self.agent.core().trigger_deadline())
            };
            let now = Now { uptime, trigger_time: self.trigger_clock.time(), system_time };
            match step {
                Step::Epoch(epoch) => {
                    epoch.fix.into_iter().for_each(|fix| self.agent.core_mut().handle_fix(now, fix))
                }
                Step::Timer => self.agent.core_mut().handle_timeout(now),
                Step::Present => {
                    if self.agent.deadline(now).is_some_and(|deadline| deadline <= uptime) {
                        self.agent.core_mut().handle_timeout(now);
                    }
                    return now;
                }
            }
        }
    }

    fn wake(&mut self, slept: Duration, uptime: Duration, system_time: Timestamp) {
        info!("woke after a sleep of {} s or more", slept.as_secs());
        let trigger_time = self.trigger_clock.time_on_waking(uptime);
        self.agent.handle_wake(Now { uptime, trigger_time, system_time });
    }

    /// A fast log could be over before the first configuration has come.
    fn log_waits(&self, uptime: Duration) -> bool {
        self.trigger_clock.is_between_epochs()
            && self.agent.core().is_starting()
            && uptime < START_TIMEOUT
    }

    /// Without any configuration, the fixes that a receiver has buffered would trigger nothing.
    fn source_waits(&self, uptime: Duration) -> bool {
        self.agent.core().awaits_first_criteria() && uptime < START_TIMEOUT
    }

    fn wake_at(&self, now: Now) -> Option<Duration> {
        let triggers = match self.log_waits(now.uptime) {
            true => Some(START_TIMEOUT),
            false => self.trigger_clock.wake_at(self.agent.core().trigger_deadline()),
        };
        let source = self.source_waits(now.uptime).then_some(START_TIMEOUT);
        let freeze_check = Some(self.freeze_check_at).filter(|at| *at > now.uptime);
        [triggers, source, freeze_check, self.agent.deadline(now)].into_iter().flatten().min()
    }

    fn take_reading(&mut self, reading: Reading) {
        match reading {
            Reading::Live(fix) => {
                self.agent.note_receiver_time(fix.time);
                let now = self.catch_up();
                self.freeze_check_at = now.uptime + FREEZE_CHECK;
                self.agent.core_mut().handle_fix(now, fix);
            }
            Reading::Log(epoch) => self.trigger_clock.queue(self.clock.elapsed(), epoch),
            Reading::LogEnded => self.trigger_clock.end_log(self.clock.elapsed()),
            Reading::Health(health) => self.source = health,
        }
    }

    /// A command takes effect even if its sender no longer waits for the answer.
    fn handle_command(&mut self, command: Command) {
        let now = self.catch_up();
        match command {
            Command::Event(event, done) => {
                self.agent.handle_event(now, event);
                let _ = done.send(!self.agent.core().is_reporting_cancelled());
            }
            Command::ModemProblem(problem) => self.modem_problem = problem,
            Command::Snapshot(answer) => drop(answer.send(self.snapshot(now))),
            Command::Flush(done) => {
                self.agent.core_mut().flush(now);
                let _ = done.send(());
            }
        }
    }

    fn notify_observer(&mut self) {
        if let Some(observer) = &self.observer {
            self.agent
                .core_mut()
                .take_notices()
                .into_iter()
                .for_each(|notice| observer.on_notice(notice));
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        let mut snapshot = self.agent.snapshot(now);
        snapshot.agent.problems.extend(self.modem_problem.clone());
        snapshot.with_source(&self.source)
    }

    async fn stop(mut self) -> Snapshot {
        let now = self.catch_up();
        self.notify_observer();
        self.agent.stop(now, self.clock, self.observer.clone()).await;
        self.notify_observer();
        let snapshot = self.snapshot(now);
        info!("stopped with {} stored", count(snapshot.agent.stored, "report"));
        snapshot
    }
}
