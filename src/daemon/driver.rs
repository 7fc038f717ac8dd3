//! The loop that feeds the core and sends its calls. No rule of the protocol lives here.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::info;
use url::Url;

use super::address::{self, Address, Callbacks};
use super::client::AuthenticatedClient;
use super::handle::{Command, Handle};
use super::routes::Routes;
use super::tls_clock::TlsClock;
use super::token::TokenSource;
use super::trigger_clock::{Step, TriggerClock};
use super::{Snapshot, StartError, Uplink, callbacks, listen};
use crate::agent::{Notice, Now};
use crate::input::source::{Health, Reading};
use crate::model::{Event, Timestamp};
use crate::protocol::http::{Agent, Settings};
use crate::support::exchange::{Call, CallError, CallId, Outcome, Request};
use crate::support::system::{self, SleepDetector, Stopwatch};
use crate::support::words::count;

/// How long the start waits for DNS, and how long a source is held back for the first
/// configuration.
const START_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a stop waits for acknowledgements that are on their way.
const STOP_TIMEOUT: Duration = Duration::from_millis(500);
/// The agent runs this soon after a fix even with nothing due, so that it can tell if it was frozen
/// while the receiver went on. With a silent receiver it sets no such timer.
const FREEZE_CHECK: Duration = Duration::from_secs(10);

/// Sees an agent's reports and calls, so that it can count them without trusting the agent.
pub(crate) trait Observer: Send + Sync {
    /// Needs [`Settings::keeps_notices`]. A report is noticed before it is sent.
    fn on_notice(&self, notice: Notice);

    fn on_call_ended(&self, request: &Request, outcome: &Outcome, took: Duration);
}

pub(crate) struct Driver {
    agent: Agent,
    clock: Stopwatch,
    sleep: SleepDetector,
    freeze_check_at: Duration,
    /// Ends the calls in flight, whose own timeouts stand still during a sleep.
    woken: Arc<Notify>,
    trigger_clock: TriggerClock,
    source: Health,
    modem_problem: Option<String>,
    /// The proxy, or else the server.
    next_hop: Url,
    client: AuthenticatedClient,
    tls_clock: Arc<TlsClock>,
    address: Address,
    routes: Routes,
    handle: Handle,
    commands: mpsc::Receiver<Command>,
    calls: JoinSet<(CallId, Outcome)>,
    look_ups: JoinSet<Vec<SocketAddr>>,
    listener: JoinSet<()>,
    observer: Option<Arc<dyn Observer>>,
}

impl Driver {
    /// Opens the store and starts to listen for callbacks.
    pub async fn start(settings: Settings, mut uplink: Uplink) -> Result<Self, StartError> {
        let clock = Stopwatch::start();
        let next_hop =
            uplink.proxy.as_ref().map_or(&settings.api_root, |proxy| proxy.url()).clone();
        // The store's lock comes first, so that a second agent is told the real reason.
        let agent = Agent::open(settings, Now::new(Duration::ZERO, system::time()))?;
        let tls_clock = TlsClock::install(&mut uplink);
        let (handle, commands) = Handle::new();
        let mut listener = JoinSet::new();
        if let Some(Callbacks { listen: address, tls, .. }) = &mut uplink.callbacks {
            let socket = listen(*address, tls.clone())?;
            *address = socket.address()?;
            info!("listening for the server on {address}");
            listener.spawn(callbacks::serve(socket, agent.secret().clone(), handle.clone()));
        }
        let mut address = Address::new(uplink.callbacks.as_ref(), &next_hop);
        let routes = if address.can_change() { Routes::watch() } else { Routes::default() };
        let mut look_ups = JoinSet::new();
        if address.can_change() && uplink.callbacks.is_some() {
            // The first registration needs the address.
            let server = timeout(START_TIMEOUT, address::look_up(next_hop.clone())).await;
            address.set_server(server.unwrap_or_default());
        } else if address.can_change() {
            look_ups.spawn(address::look_up(next_hop.clone()));
        }
        let tokens = TokenSource::start(uplink.token);
        Ok(Self {
            client: AuthenticatedClient::new(
                uplink.tls,
                uplink.proxy,
                tokens,
                Some(agent.secret()),
            ),
            agent,
            clock,
            sleep: SleepDetector::new(),
            freeze_check_at: Duration::ZERO,
            woken: Arc::default(),
            trigger_clock: TriggerClock::new(1.0),
            source: Health::default(),
            modem_problem: None,
            next_hop,
            tls_clock,
            address,
            routes,
            handle,
            commands,
            calls: JoinSet::new(),
            look_ups,
            listener,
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
            self.send_calls(now);
            let wake_at = self.wake_at(now);
            self.sleep.expect_wake_by(wake_at.map(|at| at.max(self.clock.elapsed())));
            let link = self.agent.core().link();
            self.client.tokens().set_link_down(link.is_down());
            let is_off_network = link.is_off();
            let wants_reading =
                self.trigger_clock.wants_reading() && !self.source_waits(now.uptime);
            // The branches are polled in random order, so that no flood starves another.
            tokio::select! {
                () = &mut stop => return self.stop().await,
                () = self.clock.sleep_until(wake_at) => {}
                Some(reading) = readings.recv(), if wants_reading => self.take_reading(reading),
                Some(command) = self.commands.recv() => self.handle_command(command),
                Some(Ok((id, outcome))) = self.calls.join_next() => self.take_outcome(id, outcome),
                Some(Ok(server)) = self.look_ups.join_next() => {
                    self.address.set_server(server);
                    self.follow_address();
                }
                () = self.client.token_changed(), if is_off_network => self.try_new_token(),
                () = self.routes.changed() => self.follow_address(),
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
                    epoch.fix.into_iter().for_each(|fix| self.agent.handle_fix(now, fix))
                }
                Step::Timer => self.agent.handle_timeout(now),
                Step::Present => {
                    if self.agent.uptime_deadline().is_some_and(|deadline| deadline <= uptime) {
                        self.agent.handle_timeout(now);
                    }
                    return now;
                }
            }
        }
    }

    fn wake(&mut self, slept: Duration, uptime: Duration, system_time: Timestamp) {
        info!("woke after a sleep of {} s or more", slept.as_secs());
        self.woken.notify_waiters();
        self.reset_connections();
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
        [triggers, source, freeze_check, self.agent.uptime_deadline()].into_iter().flatten().min()
    }

    fn take_reading(&mut self, reading: Reading) {
        match reading {
            Reading::Live(fix) => {
                self.tls_clock.note_fix(fix.time);
                let now = self.catch_up();
                self.freeze_check_at = now.uptime + FREEZE_CHECK;
                self.agent.handle_fix(now, fix);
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
                if matches!(event, Event::LinkUp | Event::ModemRegistered) {
                    self.reset_connections();
                }
                self.agent.handle_event(now, event);
                let _ = done.send(!self.agent.core().is_reporting_cancelled());
            }
            Command::Callback(request, answer) => {
                drop(answer.send(self.agent.handle_callback(now, &request)))
            }
            Command::ModemProblem(problem) => self.modem_problem = problem,
            Command::Snapshot(answer) => drop(answer.send(self.snapshot(now))),
            Command::Flush(done) => {
                self.agent.core_mut().flush(now);
                let _ = done.send(());
            }
        }
    }

    fn take_outcome(&mut self, id: CallId, outcome: Outcome) {
        if outcome.is_err() {
            self.reset_connections();
        }
        let now = self.catch_up();
        self.agent.handle_outcome(now, id, outcome);
    }

    /// The old token may be why the server is out of reach.
    fn try_new_token(&mut self) {
        let now = self.catch_up();
        self.agent.core_mut().handle_server_contact(now);
    }

    fn reset_connections(&mut self) {
        self.client.drop_connections();
        if self.address.can_change() && self.look_ups.is_empty() {
            self.look_ups.spawn(address::look_up(self.next_hop.clone()));
        }
    }

    fn follow_address(&mut self) {
        if let Some(root) = self.address.take_change() {
            self.client.drop_connections();
            self.agent.handle_new_address(root);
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

    fn send_calls(&mut self, now: Now) {
        self.notify_observer();
        if self.agent.uptime_deadline().is_some_and(|deadline| deadline <= now.uptime) {
            self.follow_address();
        }
        while let Some(call) = self.agent.poll_call(now) {
            let id = call.id;
            let sending = self.send(call);
            let woken = self.woken.clone().notified_owned();
            self.calls.spawn(async move {
                tokio::select! {
                    biased;
                    outcome = sending => (id, outcome),
                    () = woken => (id, Err(CallError::Timeout)),
                }
            });
        }
    }

    fn send(&mut self, call: Call) -> impl Future<Output = Outcome> + use<> {
        let watch = self.observer.clone().map(|it| (it, call.to_request(), Stopwatch::start()));
        let sending = self.client.send(call);
        async move {
            let outcome = sending.await;
            if let Some((observer, request, clock)) = watch {
                observer.on_call_ended(&request, &outcome, clock.elapsed());
            }
            outcome
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        let mut status = self.agent.status(now);
        status.problems.extend(self.client.tokens().problems());
        status.problems.extend(self.modem_problem.clone());
        Snapshot::new(status, &self.source)
    }

    async fn stop(mut self) -> Snapshot {
        self.listener.shutdown().await;
        let now = self.catch_up();
        let deregistration = self.agent.stop(now);
        let acknowledgements = async {
            while self.agent.awaits_outcomes()
                && let Some(Ok((id, outcome))) = self.calls.join_next().await
            {
                self.agent.handle_outcome(now, id, outcome);
            }
        };
        // What is not acknowledged by then is on disk, and is sent again after the next start.
        let _ = timeout(STOP_TIMEOUT, acknowledgements).await;
        if let Some(call) = deregistration
            && let Err(error) = self.send(call).await
        {
            info!("could not deregister: {error}");
        }
        self.client.tokens().stop().await;
        self.notify_observer();
        let snapshot = self.snapshot(now);
        info!("stopped with {} stored", count(snapshot.agent.stored, "report"));
        snapshot
    }
}
