//! Takes notifications under a secret path.

use std::net::IpAddr;
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;
use subtle::ConstantTimeEq;
use tokio::sync::mpsc;

use crate::protocol::http::wire::information::Notification;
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

pub(super) struct Inbox {
    pub uri: String,
    pub client_id: String,
    notifications: mpsc::Receiver<Notification>,
    last_number: u64,
}

impl Inbox {
    /// `root` is the listener's address as the server sees it.
    pub fn open(listener: Listener, root: &str) -> Self {
        let secret = format!("{:032x}", u128::from_le_bytes(system::entropy()));
        let uri = format!("{}/{secret}", root.trim_end_matches('/'));
        let (sender, notifications) = mpsc::channel(1);
        tokio::spawn(listener.serve(LIMITS, NotificationHandler { secret, sender }));
        let client_id = uuid::Builder::from_random_bytes(system::entropy()).into_uuid().to_string();
        Self { uri, client_id, notifications, last_number: 0 }
    }

    /// The next notification that is no repeat.
    pub async fn next(&mut self) -> Notification {
        loop {
            let notification = self.notifications.recv().await.expect("the listener never ends");
            let number = notification.ext.number.unwrap_or(self.last_number.saturating_add(1));
            if number > self.last_number {
                self.last_number = number;
                return notification;
            }
        }
    }

    pub async fn close(self) {
        tokio::time::sleep(LINGER).await;
    }
}

struct NotificationHandler {
    secret: String,
    sender: mpsc::Sender<Notification>,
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
        match exchange::read_request(&request, MAX_PAGE_BYTES) {
            Ok(notification) => match self.sender.send(notification).await {
                Ok(()) => exchange::empty_response(StatusCode::NO_CONTENT),
                Err(_) => Problem::new(StatusCode::GONE, "the requester has stopped").into(),
            },
            Err(problem) => problem.into(),
        }
    }
}
