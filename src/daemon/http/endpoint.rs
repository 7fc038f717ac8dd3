//! The TS 24.283 adapter on real sockets.

use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::info;
use url::Url;

use super::address::{Address, Callbacks};
use super::callbacks::{self, Callback};
use super::client::AuthenticatedClient;
use super::config::HttpDestination;
use crate::agent::{Core, Now};
use crate::daemon::endpoint::{BoxFuture, Endpoint, StartError};
use crate::daemon::listener::listen;
use crate::daemon::routes::Routes;
use crate::daemon::snapshot::Snapshot;
use crate::daemon::token::TokenSource;
use crate::model::Event;
use crate::protocol::http::Agent;
use crate::support::exchange::{Call, CallError, CallId, Outcome};
use crate::support::net::{Names, Reloading, Transport, Urgency};
use crate::support::system::Stopwatch;

/// How long the first registration waits for DNS.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a stop waits for acknowledgements that are on their way.
const STOP_TIMEOUT: Duration = Duration::from_millis(500);
const QUEUED_CALLBACKS: usize = 16;

enum Received {
    Outcome(CallId, Outcome),
    Callback(Callback),
    NewRoute,
    NewToken,
}

pub(super) struct HttpEndpoint {
    agent: Agent,
    /// Ends the calls in flight, whose own timeouts stand still during a sleep.
    woken: Arc<Notify>,
    api_root: Url,
    client: AuthenticatedClient,
    address: Address,
    /// No call goes until this has ended: a registration needs the address, which needs the server's.
    first_look_up: JoinSet<()>,
    routes: Routes,
    calls: JoinSet<(CallId, Outcome)>,
    listener: JoinSet<()>,
    listener_tls: Option<Reloading<ServerConfig>>,
    callbacks: mpsc::Receiver<Callback>,
    received: Option<Received>,
    #[cfg(feature = "tools")]
    receipts: super::receipts::Receipts,
}

impl HttpEndpoint {
    /// Opens the store and starts to listen for callbacks.
    pub fn open(destination: HttpDestination, now: Now) -> Result<Self, StartError> {
        let HttpDestination { settings, version, token, tls, proxy, callbacks: mut listening } =
            destination;
        let next_hop = proxy.as_ref().map_or(&settings.api_root, |proxy| proxy.url()).clone();
        let (api_root, names) =
            (settings.api_root.clone(), Names::default().saved_beside(&settings.store));
        #[cfg(feature = "tools")]
        let receipts = super::receipts::Receipts::new(settings.keeps_notices);
        // The store's lock comes first, so that a second agent is told the real reason.
        let agent = Agent::open(settings, now)?;
        let (mut listener, (to_agent, callbacks)) =
            (JoinSet::new(), mpsc::channel(QUEUED_CALLBACKS));
        if let Some(Callbacks { listen: address, tls, .. }) = &mut listening {
            let socket = listen(*address, tls.clone())?;
            *address = socket.address()?;
            info!("listening for the server on {address}");
            listener.spawn(callbacks::serve(socket, agent.secret().clone(), to_agent));
        }
        let address = Address::new(listening.as_ref(), &next_hop);
        let routes = if address.can_change() { Routes::watch() } else { Routes::default() };
        let tokens = TokenSource::start(token, &names);
        let transport = Transport { tls, proxy, names, sends_probes: false };
        let client = AuthenticatedClient::new(version, transport, tokens, Some(agent.secret()));
        let (mut first_look_up, server) = (JoinSet::new(), client.host(&api_root));
        if address.can_change() && listening.is_some() && server.addresses().is_empty() {
            first_look_up.spawn(async move {
                let _ = timeout(LOOK_UP_TIMEOUT, server.resolve(Urgency::Urgent)).await;
            });
        }
        Ok(Self {
            client,
            agent,
            woken: Arc::default(),
            api_root,
            address,
            first_look_up,
            routes,
            calls: JoinSet::new(),
            listener,
            listener_tls: listening.and_then(|callbacks| callbacks.tls),
            callbacks,
            received: None,
            #[cfg(feature = "tools")]
            receipts,
        })
    }

    fn follow_address(&mut self) {
        let was_known = self.address.can_change() && !self.address.is_unknown();
        if let Some(root) = self.address.take_change(&self.client.host(&self.api_root).addresses())
        {
            if was_known {
                self.client.handle_new_network();
            }
            self.agent.handle_new_address(root);
        }
    }

    fn call(&mut self, call: Call) -> impl Future<Output = Outcome> + use<> {
        #[cfg(feature = "tools")]
        return self.receipts.watch(call, &mut self.client);
        #[cfg(not(feature = "tools"))]
        self.client.send(call)
    }
}

impl Endpoint for HttpEndpoint {
    fn core(&mut self) -> &mut Core {
        self.agent.core_mut()
    }

    fn handle_event(&mut self, now: Now, event: Event) {
        if matches!(event, Event::LinkUp | Event::ModemRegistered) {
            self.client.handle_new_network();
        }
        self.agent.handle_event(now, event);
    }

    fn handle_wake(&mut self, now: Now) {
        self.woken.notify_waiters();
        self.client.handle_new_network();
        self.agent.handle_wake(now);
    }

    fn deadline(&self, _: Now) -> Option<Duration> {
        match self.first_look_up.is_empty() {
            true => self.agent.uptime_deadline(),
            false => self.agent.core().store_deadline(),
        }
    }

    fn send(&mut self, now: Now) {
        if !self.first_look_up.is_empty() {
            return;
        }
        if self.agent.uptime_deadline().is_some_and(|deadline| deadline <= now.uptime) {
            self.follow_address();
        }
        self.client.retain_tries(|id| self.agent.is_wanted(id));
        self.client.is_link_slow = self.agent.core().link().is_slow();
        while let Some(call) = self.agent.poll_call(now) {
            let id = call.id;
            let sending = self.call(call);
            let woken = self.woken.clone().notified_owned();
            self.calls.spawn(async move {
                tokio::select! {
                    biased;
                    outcome = sending => (id, outcome),
                    () = woken => (id, Err(CallError::Timeout)),
                }
            });
        }
        self.client.tokens().set_link_down(self.agent.core().link().is_down());
    }

    fn receive(&mut self) -> BoxFuture<'_> {
        let is_off_network = self.agent.core().link().is_off();
        Box::pin(async move {
            self.received = Some(tokio::select! {
                Some(Ok((id, outcome))) = self.calls.join_next() => Received::Outcome(id, outcome),
                Some(callback) = self.callbacks.recv() => Received::Callback(callback),
                Some(_) = self.first_look_up.join_next() => Received::NewRoute,
                () = self.client.token_changed(), if is_off_network => Received::NewToken,
                () = self.routes.changed() => Received::NewRoute,
            });
        })
    }

    fn handle_received(&mut self, now: Now) {
        match self.received.take() {
            Some(Received::Outcome(id, outcome)) => {
                self.agent.handle_outcome(now, id, outcome);
                if self.address.is_unknown() {
                    self.follow_address();
                }
            }
            Some(Received::Callback((request, answer))) => {
                drop(answer.send(self.agent.handle_callback(now, &request)));
            }
            Some(Received::NewRoute) => self.follow_address(),
            // The old token may be why the server is out of reach.
            Some(Received::NewToken) => self.agent.core_mut().handle_server_contact(now),
            None => {}
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        let mut status = self.agent.status(now);
        let of_listener = self.listener_tls.iter().flat_map(Reloading::problems);
        status.problems.extend(self.client.problems(&self.api_root).into_iter().chain(of_listener));
        Snapshot::from(status)
    }

    fn stop(&mut self, now: Now, _: Stopwatch) -> BoxFuture<'_> {
        Box::pin(async move {
            self.listener.shutdown().await;
            let deregistration = self.agent.stop(now);
            let acknowledgements = async {
                while self.agent.awaits_outcomes()
                    && let Some(Ok((id, outcome))) = self.calls.join_next().await
                {
                    self.agent.handle_outcome(now, id, outcome);
                    self.client.retain_tries(|id| self.agent.is_wanted(id));
                }
            };
            // What is not acknowledged by then is on disk, and is sent again after the next start.
            let _ = timeout(STOP_TIMEOUT, acknowledgements).await;
            // A narrow link would let the call outlast its timeout, and a stop cannot wait for that.
            if let Some(call) = deregistration
                && let Err(error) =
                    timeout(call.timeout, self.call(call)).await.unwrap_or(Err(CallError::Timeout))
            {
                info!("could not deregister: {error}");
            }
            self.client.tokens().stop().await;
        })
    }

    #[cfg(feature = "tools")]
    fn take_receipts(&mut self) -> Vec<crate::daemon::endpoint::Receipt> {
        self.receipts.take()
    }
}
