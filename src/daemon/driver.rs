//! The loop that feeds one receiver and one button to a core for each destination. No rule of a
//! protocol lives here.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::coop::consume_budget;
use tracing::info;

use super::destination::Destination;
use super::endpoint::{BoxFuture, Endpoint, StartError};
use super::feed::Feed;
use super::handle::{AlertProgress, Command, Commands, Handle, Part, Taken};
use super::snapshot::Snapshot;
use super::tls_clock::TlsClock;
use super::trigger_clock::TriggerClock;
use crate::agent::{AlertState, Now};
use crate::input::source::{Health, Reading};
use crate::support::system::{self, SleepDetector, Stopwatch};
use crate::support::words::count;

/// The agent runs this soon after a fix even with nothing due, so that it can tell if it was frozen
/// while the receiver went on. With a silent receiver it sets no such timer.
const FREEZE_CHECK: Duration = Duration::from_secs(10);
/// How many readings one destination may be ahead of another, which is held back for a few seconds
/// at its start. Only a log that is played very fast gets this far.
const MAX_BACKLOG: usize = 16 << 10;

/// Called with each endpoint whenever its core may have made or sent reports.
type Observer = Box<dyn FnMut(&mut dyn Endpoint) + Send>;

pub(crate) struct Driver {
    /// One for each destination, and never none.
    feeds: Vec<Feed>,
    clock: Stopwatch,
    tls_clock: Arc<TlsClock>,
    sleep: SleepDetector,
    freeze_check_at: Duration,
    source: Health,
    problems: BTreeMap<Part, Option<String>>,
    handle: Handle,
    commands: Commands,
    observer: Option<Observer>,
}

impl Driver {
    /// Opens the stores, and whatever the protocols listen on.
    pub fn start(destinations: Vec<Box<dyn Destination>>) -> Result<Self, StartError> {
        let (clock, tls_clock) = (Stopwatch::start(), Arc::default());
        let (now, (handle, commands)) = (Now::new(Duration::ZERO, system::time()), Handle::new());
        let mut feeds = Vec::with_capacity(destinations.len());
        for destination in destinations {
            feeds.push(Feed::new(destination.table(), destination.open(now, &tls_clock)?, now));
        }
        Ok(Self {
            feeds,
            clock,
            tls_clock,
            sleep: SleepDetector::new(),
            freeze_check_at: Duration::ZERO,
            source: Health::default(),
            problems: BTreeMap::new(),
            handle,
            commands,
            observer: None,
        })
    }

    #[cfg(feature = "tools")]
    pub fn with_observer(self, observer: impl FnMut(&mut dyn Endpoint) + Send + 'static) -> Self {
        Self { observer: Some(Box::new(observer)), ..self }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub(super) fn store_paths(&mut self) -> Vec<PathBuf> {
        self.feeds.iter_mut().map(|feed| feed.endpoint.core().store_path().into()).collect()
    }

    /// Runs until `stop`, and returns the final status.
    pub async fn run(
        mut self,
        mut readings: mpsc::Receiver<Reading>,
        log_speed: f64,
        stop: impl Future<Output = ()>,
    ) -> Snapshot {
        self.feeds.iter_mut().for_each(|feed| feed.trigger_clock = TriggerClock::new(log_speed));
        let mut stop = pin!(stop);
        loop {
            let uptime = self.catch_up();
            let freeze_check = Some(self.freeze_check_at).filter(|at| *at > uptime);
            let wake_at = self.feeds.iter_mut().filter_map(Feed::send).chain(freeze_check).min();
            self.notify_observer();
            self.sleep.expect_wake_by(wake_at.map(|at| at.max(self.clock.elapsed())));
            let is_behind = self.feeds.iter().any(|it| it.wants_reading && !it.backlog.is_empty());
            let wants_reading =
                self.feeds.iter().any(|it| it.wants_reading && it.backlog.is_empty())
                    && self.feeds.iter().all(|it| it.backlog.len() < MAX_BACKLOG);
            // The branches are polled in random order, so that no flood starves another.
            tokio::select! {
                () = &mut stop => return self.stop().await,
                () = self.clock.sleep_until(wake_at) => {}
                Some(reading) = readings.recv(), if wants_reading => self.share_reading(reading),
                () = consume_budget(), if is_behind => {
                    let uptime = self.catch_up();
                    self.feeds.iter_mut().for_each(|feed| feed.take_reading(uptime));
                }
                Some(command) = self.commands.next() => self.handle_command(command),
                () = run_until(1, self.feeds.iter_mut().map(|it| it.endpoint.receive()).collect()) => {
                    self.catch_up();
                    self.feeds.iter_mut().for_each(|feed| feed.endpoint.handle_received(feed.now));
                }
            }
        }
    }

    /// Handles the epochs and timers that are due, and returns the uptime.
    fn catch_up(&mut self) -> Duration {
        let (uptime, system_time) = (self.clock.elapsed(), system::time());
        if let Some(slept) = self.sleep.take_sleep(uptime) {
            info!("woke after a sleep of {} s or more", slept.as_secs());
            self.feeds.iter_mut().for_each(|feed| feed.wake(uptime, system_time));
        }
        self.feeds.iter_mut().for_each(|feed| feed.catch_up(uptime, system_time));
        uptime
    }

    fn share_reading(&mut self, reading: Reading) {
        match reading {
            Reading::Health(health) => return self.source = health,
            Reading::Live(fix) => {
                self.tls_clock.note_fix(fix.time);
                self.freeze_check_at = self.catch_up() + FREEZE_CHECK;
            }
            Reading::Log(_) | Reading::LogEnded => {}
        }
        for feed in &mut self.feeds {
            feed.backlog.push_back(reading.clone());
            feed.take_reading(self.clock.elapsed());
        }
    }

    /// A command takes effect even if its sender no longer waits for the answer.
    fn handle_command(&mut self, command: Command) {
        self.catch_up();
        match command {
            Command::Event(event, done) => {
                let mut taken = Taken { is_reported: false, alert_ids: Vec::new() };
                for Feed { endpoint, now, .. } in &mut self.feeds {
                    endpoint.handle_event(*now, event.clone());
                    taken.is_reported |= !endpoint.core().is_reporting_cancelled();
                    taken.alert_ids.extend(endpoint.core().last_alert());
                }
                let _ = done.send(taken);
            }
            Command::FollowAlert(ids, answer) => drop(answer.send(self.alert_progress(ids))),
            Command::Problem(part, problem) => drop(self.problems.insert(part, problem)),
            Command::CheckStores => {
                self.feeds.iter_mut().for_each(|feed| feed.endpoint.core().check_store(feed.now));
            }
            Command::Snapshot(answer) => drop(answer.send(self.snapshot())),
            Command::Flush(done) => {
                self.feeds.iter_mut().for_each(|feed| feed.endpoint.core().flush(feed.now));
                let _ = done.send(());
            }
        }
    }

    fn alert_progress(&mut self, ids: Vec<String>) -> AlertProgress {
        let cores = Vec::from_iter(self.feeds.iter_mut().map(|feed| &*feed.endpoint.core()));
        let states = cores.iter().flat_map(|core| ids.iter().map(|id| core.alert_state(id)));
        let state = states.max().unwrap_or(AlertState::Unknown);
        let obstacles: Option<Vec<_>> = cores.iter().map(|core| core.alert_obstacle()).collect();
        let obstacle = obstacles.filter(|_| state == AlertState::Waiting).map(|it| it.join("; "));
        AlertProgress { ids, state, obstacle }
    }

    fn notify_observer(&mut self) {
        if let Some(observe) = &mut self.observer {
            self.feeds.iter_mut().for_each(|feed| observe(&mut *feed.endpoint));
        }
    }

    fn snapshot(&self) -> Snapshot {
        let of = |feed: &Feed| feed.endpoint.snapshot(feed.now);
        let mut first = of(&self.feeds[0]).with("gnss", &self.source.tally);
        let problems = self.problems.values().chain([&self.source.problem]);
        first.agent.problems.extend(problems.flatten().cloned());
        self.feeds[1..].iter().fold(first, |whole, feed| whole.with(feed.table, of(feed)))
    }

    async fn stop(mut self) -> Snapshot {
        self.catch_up();
        let stops = self.feeds.iter_mut().map(|feed| feed.endpoint.stop(feed.now, self.clock));
        run_until(stops.len(), stops.collect()).await;
        self.notify_observer();
        let stored: u64 = self.feeds.iter_mut().map(|feed| feed.endpoint.core().stored()).sum();
        info!("stopped with {} stored", count(stored, "report"));
        self.snapshot()
    }
}

/// Runs the futures side by side until `enough` have ended. Each is polled every time, so that none
/// starves another.
async fn run_until(enough: usize, mut futures: Vec<BoxFuture<'_>>) {
    let may_remain = futures.len().saturating_sub(enough);
    poll_fn(|context| {
        futures.retain_mut(|future| future.as_mut().poll(context).is_pending());
        if futures.len() <= may_remain { Poll::Ready(()) } else { Poll::Pending }
    })
    .await
}
