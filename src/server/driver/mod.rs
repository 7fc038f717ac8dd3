//! `lms serve`: drives the server's core with real sockets and clocks. The core runs on a thread of
//! its own, since it waits for the disk, and takes all that has queued meanwhile in one commit.

mod config;
mod token_files;
mod trace;

use std::collections::BTreeMap;
use std::fs::{OpenOptions, TryLockError};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

pub(crate) use config::Config;
use http::StatusCode;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::request::Parts;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
pub(crate) use trace::Trace;
use tracing::info;

use crate::server::{Gate, Now, Schemas, Server, Ticket, schemas_of};
use crate::support::content_coding::dictionary;
use crate::support::exchange::{CallId, Outcome, Request, Response};
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::lock::LockFile;
use crate::support::net::{Client, Handler, Limits, Listener, Redirects, stop_signal};
use crate::support::open_files;
use crate::support::problem::Problem;
use crate::support::system::{self, Stopwatch};

const LIMITS: Limits = Limits {
    connections: 8192,
    body_bytes: MAX_PAGE_BYTES,
    // A device that reports once a minute keeps its connection.
    head_timeout: Duration::from_secs(75),
    body_timeout: Duration::from_secs(120),
    requests_per_s: 20_000,
};
const INPUTS_IN_A_COMMIT: usize = 128;

enum Input {
    Request(IpAddr, Request, oneshot::Sender<Response>),
    Outcome(CallId, Outcome),
    Stop,
}

/// Serves until SIGTERM or SIGINT.
pub(crate) async fn run(config: Config, trace: Trace) -> Result<(), String> {
    let Config { listen, store, tls, client_tls, mut settings } = config;
    let stop = stop_signal().map_err(|error| error.to_string())?;
    let in_store = |error: &dyn std::fmt::Display| format!("{}: {error}", store.display());
    let _lock = lock(&store).map_err(|error| in_store(&error))?;
    // If the limit stays too low, `accept` says so.
    open_files::raise_limit();
    let not_listening = |error| format!("cannot listen on {listen}: {error}");
    let scheme = if tls.is_some() { "https" } else { "http" };
    let listener = Listener::bind(listen, tls).map_err(not_listening)?.offering_http2();
    let address = listener.address().map_err(not_listening)?;
    if settings.follows_host_header {
        let _ = settings.api_root.set_port(Some(address.port()));
    }

    let seed = u64::from_le_bytes(system::entropy());
    let server = Server::open(settings, &store, true, seed).map_err(|error| in_store(&error))?;
    let (inputs, queue) = mpsc::channel(INPUTS_IN_A_COMMIT);
    let frontend = Frontend { gate: server.gate(), inputs: inputs.clone() };
    let driver = Driver {
        trace,
        server,
        clock: Stopwatch::start(),
        client: Client::new(client_tls, Redirects::SameHost),
        inputs: inputs.clone(),
        waiting: BTreeMap::new(),
    };
    let mut core = tokio::task::spawn_blocking(|| Handle::current().block_on(driver.run(queue)));
    info!("listening on {scheme}://{address}");
    tokio::select! {
        () = listener.serve(LIMITS, frontend) => {}
        () = stop => info!("stopping"),
        ended = &mut core => return ended.map_err(|error| error.to_string()),
    }
    let _ = inputs.send(Input::Stop).await;
    core.await.map_err(|error| error.to_string())
}

/// Two servers on one store would each overwrite what the other knows.
fn lock(store: &Path) -> Result<LockFile, String> {
    // A link and its target are one store. A link is resolved only once its target exists.
    let created = OpenOptions::new().append(true).create(true).mode(0o600).open(store);
    let store = created.and_then(|_| store.canonicalize()).map_err(|error| error.to_string())?;
    LockFile::take(&store.with_added_extension("lock")).map_err(|error| match error {
        TryLockError::WouldBlock => "another server is using this store".into(),
        TryLockError::Error(error) => error.to_string(),
    })
}

/// The listener's side of the queue to the core.
struct Frontend {
    gate: Gate,
    inputs: mpsc::Sender<Input>,
}

impl Handler for Frontend {
    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        self.gate.admit(head)
    }

    async fn respond(&self, peer: IpAddr, request: Request) -> Response {
        let (reply, answer) = oneshot::channel();
        let knows_offer =
            request.headers().get(CONTENT_ENCODING).is_some_and(|it| it == dictionary::NAME);
        // If the core is gone, `reply` is dropped with the message.
        let _ = self.inputs.send(Input::Request(peer, request, reply)).await;
        let mut response = answer.await.unwrap_or_else(|_| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping").into()
        });
        if knows_offer {
            // The device would pay for hearing it again with each report.
            response.headers_mut().remove(ACCEPT_ENCODING);
        }
        response
    }
}

struct Driver {
    server: Server,
    clock: Stopwatch,
    client: Client,
    inputs: mpsc::Sender<Input>,
    waiting: BTreeMap<Ticket, (oneshot::Sender<Response>, Option<Schemas>)>,
    trace: Trace,
}

impl Driver {
    async fn run(mut self, mut queue: mpsc::Receiver<Input>) {
        let mut batch = Vec::new();
        loop {
            self.server.commit(self.now());
            self.send_output();
            tokio::select! {
                _ = queue.recv_many(&mut batch, INPUTS_IN_A_COMMIT) => {}
                () = self.clock.sleep_until(self.server.deadline()) => {}
            }
            for input in batch.drain(..) {
                match input {
                    Input::Request(peer, request, reply) => {
                        self.take_request(peer, &request, reply)
                    }
                    Input::Outcome(id, outcome) => self.take_outcome(id, outcome),
                    Input::Stop => return self.server.stop(self.now()),
                }
            }
        }
    }

    fn take_request(&mut self, peer: IpAddr, request: &Request, reply: oneshot::Sender<Response>) {
        let schemas = schemas_of(request);
        if let Some([schema, _]) = schemas {
            self.trace.message("peer", schema, request.headers(), request.body());
        }
        let ticket = self.server.take_request(self.now(), peer, request);
        self.waiting.insert(ticket, (reply, schemas));
    }

    fn take_outcome(&mut self, id: CallId, outcome: Outcome) {
        // A peer's refusal is left out, as it may quote a secret.
        if let (Some([_, schema]), Ok(response)) = (self.server.schemas_of_call(id), &outcome)
            && response.status().is_success()
        {
            self.trace.answer("peer", schema, response);
        }
        self.server.take_outcome(self.now(), id, outcome);
    }

    fn now(&self) -> Now {
        Now { uptime: self.clock.elapsed(), time: system::time() }
    }

    fn send_output(&mut self) {
        while let Some((ticket, response)) = self.server.poll_answer() {
            if let Some((reply, schemas)) = self.waiting.remove(&ticket) {
                if let Some([_, schema]) = schemas {
                    self.trace.answer("lms", schema, &response);
                }
                // The caller may have hung up.
                let _ = reply.send(response);
            }
        }
        while let Some(call) = self.server.poll_call(self.now()) {
            if let Some([schema, _]) = self.server.schemas_of_call(call.id) {
                self.trace.message("lms", schema, &call.headers, &call.body);
            }
            let (client, inputs) = (self.client.clone(), self.inputs.clone());
            tokio::spawn(async move {
                let id = call.id;
                let _ = inputs.send(Input::Outcome(id, client.send(call).await)).await;
            });
        }
    }
}
