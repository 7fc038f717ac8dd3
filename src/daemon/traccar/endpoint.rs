//! The Traccar adapter on real sockets.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;
use url::Url;

use crate::agent::{Core, Now};
use crate::daemon::endpoint::{BoxFuture, Endpoint, StartError};
use crate::daemon::snapshot::Snapshot;
use crate::model::Event;
use crate::protocol::traccar::{Agent, Settings};
use crate::support::exchange::{CallError, CallId, Outcome};
use crate::support::net::{Client, Reuse};
use crate::support::system::Stopwatch;

/// How long a stop waits for acknowledgements that are on their way.
const STOP_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct TraccarEndpoint {
    agent: Agent,
    url: Url,
    client: Client,
    calls: JoinSet<(CallId, Outcome)>,
    /// Dropping its sender gives a call up.
    interests: BTreeMap<CallId, oneshot::Sender<()>>,
    received: Option<(CallId, Outcome)>,
}

impl TraccarEndpoint {
    pub fn open(settings: Settings, client: Client, now: Now) -> Result<Self, StartError> {
        Ok(Self {
            url: settings.url.clone(),
            agent: Agent::open(settings, now)?,
            client,
            calls: JoinSet::new(),
            interests: BTreeMap::new(),
            received: None,
        })
    }
}

impl Endpoint for TraccarEndpoint {
    fn core(&mut self) -> &mut Core {
        self.agent.core_mut()
    }

    fn handle_event(&mut self, now: Now, event: Event) {
        if matches!(event, Event::LinkUp | Event::ModemRegistered) {
            self.client.close_idle();
        }
        self.agent.handle_event(now, event);
    }

    /// The calls' own timeouts have stood still during the sleep.
    fn handle_wake(&mut self, now: Now) {
        self.interests.clear();
        self.client.close_idle();
        self.agent.core_mut().handle_wake(now);
    }

    fn deadline(&self, _: Now) -> Option<Duration> {
        self.agent.deadline()
    }

    fn send(&mut self, now: Now) {
        self.interests.retain(|id, interest| !interest.is_closed() && self.agent.is_wanted(*id));
        let opens_spare = !self.agent.core().link().is_slow();
        while let Some(mut call) = self.agent.poll_call(now) {
            let (id, client, (interest, given_up)) =
                (call.id, self.client.clone(), oneshot::channel());
            let reuse = match Reuse::of(&call) {
                Reuse::FirstTry { .. } => Reuse::FirstTry { opens_spare },
                reuse => reuse,
            };
            self.interests.insert(id, interest);
            let sending = async move {
                let clock = Stopwatch::start();
                let connection = client.connect(&call, reuse).await?;
                call.timeout = call.timeout.saturating_sub(clock.elapsed());
                client.send_on(connection, call, reuse).await
            };
            self.calls.spawn(async move {
                tokio::select! {
                    biased;
                    _ = given_up => (id, Err(CallError::Timeout)),
                    outcome = sending => (id, outcome),
                }
            });
        }
    }

    fn receive(&mut self) -> BoxFuture<'_> {
        Box::pin(async move {
            match self.calls.join_next().await {
                Some(ended) => self.received = ended.ok(),
                None => std::future::pending().await,
            }
        })
    }

    fn handle_received(&mut self, now: Now) {
        if let Some((id, outcome)) = self.received.take() {
            self.agent.handle_outcome(now, id, &outcome);
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        let mut status = self.agent.status(now);
        status.problems.extend(self.client.problems(&self.url));
        Snapshot::from(status)
    }

    fn stop(&mut self, now: Now, _: Stopwatch) -> BoxFuture<'_> {
        Box::pin(async move {
            self.agent.core_mut().stop(now);
            let acknowledgements = async {
                while let Some(Ok((id, outcome))) = self.calls.join_next().await {
                    self.agent.handle_outcome(now, id, &outcome);
                }
            };
            // What is not acknowledged by then is on disk, and is sent again after the next start.
            let _ = timeout(STOP_TIMEOUT, acknowledgements).await;
        })
    }

    #[cfg(feature = "tools")]
    fn take_receipts(&mut self) -> Vec<crate::daemon::endpoint::Receipt> {
        use crate::daemon::endpoint::Receipt;
        let convert = |it: crate::protocol::traccar::Receipt| {
            Receipt::of_single(it.report, it.is_live, &it.verdict, it.took)
        };
        self.agent.take_receipts().into_iter().filter_map(convert).collect()
    }
}
