//! Takes notifications: under a secret path of a listener, by poll, or both.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;
use subtle::ConstantTimeEq;
use tokio::sync::mpsc;

use super::AskError;
use super::poller::Poller;
use crate::protocol::http::wire::information::Notification;
use crate::protocol::http::wire::poll::POLLING_ROOT;
use crate::support::exchange::{self, Request, Response};
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::net::{Handler, Limits, Listener};
use crate::support::problem::Problem;
use crate::support::system;

const LIMITS: Limits = Limits {
    connections: 16,
    body_bytes: MAX_PAGE_BYTES,
    head_timeout: Duration::from_secs(60),
    body_timeout: Duration::from_secs(60),
    requests_per_s: 10_000,
};
/// Time for the last acknowledgement to leave, without which the server would try again and again.
const LINGER: Duration = Duration::from_millis(20);
/// A server that has not called the listener by then may be unable to.
const POLL_AFTER: Duration = Duration::from_secs(2);

type Sender = mpsc::Sender<Result<Notification, AskError>>;

pub(super) struct Inbox {
    pub uri: String,
    pub client_id: String,
    sender: Sender,
    notifications: mpsc::Receiver<Result<Notification, AskError>>,
    last_number: u64,
    /// Whether the server has reached the listener.
    was_called: Arc<AtomicBool>,
    poller: Option<Poller>,
}

impl Inbox {
    /// With the listener goes its address as the server sees it.
    pub fn open(listener: Option<(Listener, String)>) -> Self {
        let (sender, notifications) = mpsc::channel(1);
        let was_called = Arc::<AtomicBool>::default();
        let uri = listener.map_or(POLLING_ROOT.into(), |(listener, root)| {
            let secret = format!("{:032x}", u128::from_le_bytes(system::entropy()));
            let uri = format!("{}/{secret}", root.trim_end_matches('/'));
            let handler = NotificationHandler {
                secret,
                sender: sender.clone(),
                was_called: was_called.clone(),
            };
            tokio::spawn(listener.serve(LIMITS, handler));
            uri
        });
        let client_id = uuid::Builder::from_random_bytes(system::entropy()).into_uuid().to_string();
        Self { uri, client_id, sender, notifications, last_number: 0, was_called, poller: None }
    }

    pub fn is_listening(&self) -> bool {
        self.uri != POLLING_ROOT
    }

    pub fn stop_listening(&mut self) {
        self.uri = POLLING_ROOT.into();
    }

    /// Takes up the server's offer of a poll, unless it turns out that the server can call.
    pub fn poll_with(&mut self, poller: Poller) {
        let delay = if self.is_listening() { POLL_AFTER } else { Duration::ZERO };
        let (sender, was_called) = (self.sender.clone(), self.was_called.clone());
        self.poller = Some(poller.clone());
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            if !was_called.load(Ordering::Relaxed) {
                poller.run(sender).await;
            }
        });
    }

    /// The next notification that is no repeat.
    pub async fn next(&mut self) -> Result<Notification, AskError> {
        loop {
            let notification =
                self.notifications.recv().await.expect("the inbox holds a sender")?;
            let number = notification.ext.number.unwrap_or(self.last_number.saturating_add(1));
            if number > self.last_number {
                self.last_number = number;
                return Ok(notification);
            }
        }
    }

    pub async fn close(self) {
        match self.poller.filter(|_| !self.was_called.load(Ordering::Relaxed)) {
            Some(poller) => poller.acknowledge(self.last_number).await,
            None => tokio::time::sleep(LINGER).await,
        }
    }
}

struct NotificationHandler {
    secret: String,
    sender: Sender,
    was_called: Arc<AtomicBool>,
}

impl Handler for NotificationHandler {
    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        let shown = head.uri.path().rsplit('/').next().unwrap_or_default();
        let is_known = bool::from(shown.as_bytes().ct_eq(self.secret.as_bytes()));
        is_known
            .then_some(())
            .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no such resource"))
    }

    async fn respond(&self, _: IpAddr, request: Request) -> Response {
        self.was_called.store(true, Ordering::Relaxed);
        match exchange::read_request(&request, MAX_PAGE_BYTES) {
            Ok(notification) => match self.sender.send(Ok(notification)).await {
                Ok(()) => exchange::empty_response(StatusCode::NO_CONTENT),
                Err(_) => Problem::new(StatusCode::GONE, "the requester has stopped").into(),
            },
            Err(problem) => problem.into(),
        }
    }
}
