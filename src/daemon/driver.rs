//! The loop that feeds the core and sends its calls. No rule of the protocol lives here.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::AUTHORIZATION;
use rustls::ClientConfig;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::info;
use url::Url;

use super::address::{self, Address, Callbacks};
use super::journey::{Journey, Step};
use super::{Snapshot, StartError, callbacks, listen};
use crate::agent::{Agent, Notice, Now, Settings};
use crate::model::Event;
use crate::net::{Client, Redirects, TokenFile};
use crate::source::{Health, Reading};
use crate::system::{self, Stopwatch};
use crate::wire::exchange::{Call, CallError, CallId, Outcome, Request, Response};

/// How long the start waits for the server's name, and a log for the server's configuration.
const START_PATIENCE: Duration = Duration::from_secs(2);
/// How long a stop waits for acknowledgements that are on their way.
const STOP_PATIENCE: Duration = Duration::from_millis(500);
const QUEUED_COMMANDS: usize = 16;

/// How the agent and its server reach each other.
#[derive(Clone)]
pub(crate) struct Uplink {
    pub token: TokenFile,
    pub tls: ClientConfig,
    pub callbacks: Option<Callbacks>,
}

/// Keeps an account of an agent's reports that does not rest on the agent's own.
pub(crate) trait Witness: Send + Sync {
    /// Needs [`Settings::keeps_notices`]. A report is noticed before it is sent.
    fn noticed(&self, notice: Notice);

    fn called(&self, request: &Request, outcome: &Outcome, took: Duration);
}

enum Command {
    Event(Event, oneshot::Sender<()>),
    Callback(Box<Request>, oneshot::Sender<Response>),
    Snapshot(oneshot::Sender<Snapshot>),
}

/// How other tasks speak to the agent. Each method gives `None` once the agent has stopped.
#[derive(Clone)]
pub(crate) struct Handle(mpsc::Sender<Command>);

impl Handle {
    /// Returns once the agent has acted, so an emergency's report is on disk by then.
    pub async fn tell(&self, event: Event) -> Option<()> {
        self.ask(|done| Command::Event(event, done)).await
    }

    pub async fn snapshot(&self) -> Option<Snapshot> {
        self.ask(Command::Snapshot).await
    }

    pub(super) async fn callback(&self, request: Request) -> Option<Response> {
        self.ask(|answer| Command::Callback(Box::new(request), answer)).await
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.0.send(command(sender)).await.ok()?;
        answer.await.ok()
    }
}

pub(crate) struct Driver {
    agent: Agent,
    clock: Stopwatch,
    journey: Journey,
    source: Health,
    api_root: Url,
    uplink: Uplink,
    client: Client,
    address: Address,
    handle: Handle,
    commands: mpsc::Receiver<Command>,
    calls: JoinSet<(CallId, Outcome)>,
    look_ups: JoinSet<Vec<SocketAddr>>,
    listener: JoinSet<()>,
    witness: Option<Arc<dyn Witness>>,
}

impl Driver {
    /// Opens the store and starts to listen for callbacks.
    pub async fn start(settings: Settings, mut uplink: Uplink) -> Result<Self, StartError> {
        let (clock, api_root) = (Stopwatch::start(), settings.api_root.clone());
        // The store's lock comes first, so that a second agent is told the real reason.
        let agent = Agent::open(settings, Now::new(Duration::ZERO, system::time()))?;
        let (sender, commands) = mpsc::channel(QUEUED_COMMANDS);
        let (handle, mut listener) = (Handle(sender), JoinSet::new());
        if let Some(Callbacks { listen: address, tls, .. }) = &mut uplink.callbacks {
            let socket = listen(*address, tls.clone())?;
            *address = socket.address()?;
            info!("listening for the server on {address}");
            listener.spawn(callbacks::serve(socket, agent.secret().clone(), handle.clone()));
        }
        let mut address = Address::new(uplink.callbacks.as_ref());
        if address.can_change() {
            address.set_server(
                timeout(START_PATIENCE, address::look_up(api_root.clone()))
                    .await
                    .unwrap_or_default(),
            );
        }
        Ok(Self {
            agent,
            clock,
            journey: Journey::new(1.0),
            source: Health::default(),
            api_root,
            client: Client::new(uplink.tls.clone(), Redirects::Anywhere),
            uplink,
            address,
            handle,
            commands,
            calls: JoinSet::new(),
            look_ups: JoinSet::new(),
            listener,
            witness: None,
        })
    }

    pub fn watched_by(self, witness: Arc<dyn Witness>) -> Self {
        Self { witness: Some(witness), ..self }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Runs until `stop`, and returns the last word.
    pub async fn run(
        mut self,
        mut readings: mpsc::Receiver<Reading>,
        log_speed: f64,
        stop: impl Future<Output = ()>,
    ) -> Snapshot {
        self.journey = Journey::new(log_speed);
        let mut stop = pin!(stop);
        loop {
            let now = self.catch_up();
            self.send_calls(now);
            let (wake_at, wants_reading) = (self.wake_at(now), self.journey.wants_reading());
            // The branches are polled in random order, so that no flood starves another.
            tokio::select! {
                () = &mut stop => return self.stop().await,
                () = self.clock.sleep_until(wake_at) => {}
                Some(reading) = readings.recv(), if wants_reading => self.take_reading(reading),
                Some(command) = self.commands.recv() => self.obey(command),
                Some(Ok((id, outcome))) = self.calls.join_next() => self.take_outcome(id, outcome),
                Some(Ok(server)) = self.look_ups.join_next() => self.address.set_server(server),
            }
        }
    }

    /// Plays whatever is due, and gives the present.
    fn catch_up(&mut self) -> Now {
        let (uptime, system_time) = (self.clock.elapsed(), system::time());
        loop {
            let is_waiting = self.log_waits(uptime);
            if is_waiting {
                self.journey.stand_still(uptime);
            }
            let step = if is_waiting {
                Step::Present
            } else {
                self.journey.advance(uptime, self.agent.journey_deadline())
            };
            let now = Now { uptime, journey: self.journey.time(), system_time };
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

    /// A fast log could be over before the first configuration has come.
    fn log_waits(&self, uptime: Duration) -> bool {
        self.journey.is_between_epochs() && self.agent.is_starting() && uptime < START_PATIENCE
    }

    fn wake_at(&self, now: Now) -> Option<Duration> {
        let journey = match self.log_waits(now.uptime) {
            true => Some(START_PATIENCE),
            false => self.journey.wake_at(self.agent.journey_deadline()),
        };
        journey.into_iter().chain(self.agent.uptime_deadline()).min()
    }

    fn take_reading(&mut self, reading: Reading) {
        match reading {
            Reading::Live(fix) => {
                let now = self.catch_up();
                self.agent.handle_fix(now, fix);
            }
            Reading::Log(epoch) => self.journey.queue(self.clock.elapsed(), epoch),
            Reading::LogEnded => self.journey.end_log(self.clock.elapsed()),
            Reading::Health(health) => self.source = health,
        }
    }

    /// One who has stopped waiting for the answer does not undo the command.
    fn obey(&mut self, command: Command) {
        let now = self.catch_up();
        match command {
            Command::Event(event, done) => {
                if matches!(event, Event::LinkUp | Event::ModemRegistered) {
                    self.distrust_network();
                }
                self.agent.handle_event(now, event);
                let _ = done.send(());
            }
            Command::Callback(request, answer) => {
                drop(answer.send(self.agent.handle_callback(now, &request)))
            }
            Command::Snapshot(answer) => drop(answer.send(self.snapshot(now))),
        }
    }

    fn take_outcome(&mut self, id: CallId, outcome: Outcome) {
        if outcome.is_err() {
            self.distrust_network();
        }
        let now = self.catch_up();
        self.agent.handle_outcome(now, id, outcome);
    }

    /// Idle connections may have died with the old network, and each would cost a timeout to find out.
    fn distrust_network(&mut self) {
        self.client = Client::new(self.uplink.tls.clone(), Redirects::Anywhere);
        if self.address.can_change() && self.look_ups.is_empty() {
            self.look_ups.spawn(address::look_up(self.api_root.clone()));
        }
    }

    fn tell_witness(&mut self) {
        if let Some(witness) = &self.witness {
            self.agent.take_notices().into_iter().for_each(|notice| witness.noticed(notice));
        }
    }

    fn send_calls(&mut self, now: Now) {
        self.tell_witness();
        if self.agent.uptime_deadline().is_some_and(|deadline| deadline <= now.uptime) {
            self.agent.handle_new_address(self.address.root().clone());
        }
        while let Some(call) = self.agent.poll_call(now) {
            let id = call.id;
            let sending = self.send(call);
            self.calls.spawn(async move { (id, sending.await) });
        }
    }

    fn send(&self, mut call: Call) -> impl Future<Output = Outcome> + use<> {
        let (client, bearer) = (self.client.clone(), self.uplink.token.bearer());
        let watch = self.witness.clone().map(|it| (it, call.to_request(), Stopwatch::start()));
        async move {
            call.headers.insert(
                AUTHORIZATION,
                bearer.map_err(|error| CallError::Failed(error.to_string()))?,
            );
            let outcome = client.send(call).await;
            if let Some((witness, request, clock)) = watch {
                witness.called(&request, &outcome, clock.elapsed());
            }
            outcome
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        Snapshot::new(self.agent.status(now), &self.source)
    }

    async fn stop(mut self) -> Snapshot {
        self.listener.shutdown().await;
        let now = self.catch_up();
        let farewell = self.agent.stop(now);
        let acknowledgements = async {
            while let Some(Ok((id, outcome))) = self.calls.join_next().await {
                self.agent.handle_outcome(now, id, outcome);
            }
        };
        // What is not acknowledged by then is on disk, and is sent again after the next start.
        let _ = timeout(STOP_PATIENCE, acknowledgements).await;
        if let Some(call) = farewell
            && let Err(error) = self.send(call).await
        {
            info!("could not deregister: {error}");
        }
        self.tell_witness();
        let snapshot = self.snapshot(now);
        info!("stopped with {} reports stored", snapshot.agent.stored);
        snapshot
    }
}
