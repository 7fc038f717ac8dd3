//! Fetches notifications by long poll (extension), for a requester that the server cannot call.

use std::time::Duration;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION};
use http::{HeaderValue, Method, StatusCode};
use tokio::sync::mpsc;
use tracing::debug;
use url::Url;

use super::{AskError, CALL_TIMEOUT, failed};
use crate::protocol::http::wire::information::Notification;
use crate::protocol::http::wire::poll::Query;
use crate::support::exchange::{self, Call, CallId, GZIP, Outcome, Response};
use crate::support::json;
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::net::Client;
use crate::support::problem::Problem;
use crate::support::system::Stopwatch;

/// Short enough to replace a dead poll well within the default of `--timeout`.
const WAIT: Duration = Duration::from_secs(20);
/// The least time from a poll that brings nothing to the next.
const SPACING: Duration = Duration::from_secs(1);
const LAST_ACKNOWLEDGEMENT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Poller {
    pub client: Client,
    pub bearer: HeaderValue,
    pub url: Url,
}

impl Poller {
    /// Runs until the server refuses the poll, or nobody takes notifications any more.
    pub async fn run(self, notifications: mpsc::Sender<Result<Notification, AskError>>) {
        let mut taken = 0;
        loop {
            let clock = Stopwatch::start();
            match read(self.poll(taken, WAIT, WAIT + CALL_TIMEOUT).await) {
                Ok(Some((number, notification))) if number > taken => {
                    taken = number;
                    if notifications.send(Ok(notification)).await.is_err() {
                        return;
                    }
                }
                Ok(_) => clock.sleep_until(Some(SPACING)).await,
                Err(error) => return drop(notifications.send(Err(error)).await),
            }
        }
    }

    /// If this fails, the server only keeps the last notification until the request expires.
    pub async fn acknowledge(&self, number: u64) {
        let _ = self.poll(number, Duration::ZERO, LAST_ACKNOWLEDGEMENT_TIMEOUT).await;
    }

    async fn poll(&self, number: u64, wait: Duration, timeout: Duration) -> Outcome {
        let url = Query { number, wait, answers: None }.added_to(&self.url);
        let mut call = Call::new(CallId(0), Method::GET, url, timeout);
        call.max_answer_bytes = MAX_PAGE_BYTES;
        call.headers.extend([(AUTHORIZATION, self.bearer.clone()), (ACCEPT_ENCODING, GZIP)]);
        self.client.send(call).await
    }
}

/// A notification with its number, or `None` if polling again may bring one.
fn read(outcome: Outcome) -> Result<Option<(u64, Notification)>, AskError> {
    let Ok(response) = outcome.inspect_err(|error| debug!("a poll failed: {error}")) else {
        return Ok(None);
    };
    match response.status() {
        StatusCode::OK => notification_in(&response)
            .map(Some)
            .map_err(|reason| failed(format!("the answer to a poll is no notification: {reason}"))),
        StatusCode::NO_CONTENT | StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => {
            Ok(None)
        }
        status if status.is_server_error() => Ok(None),
        _ => {
            Err(failed(format!("the server answered a poll with {}", Problem::describe(&response))))
        }
    }
}

fn notification_in(response: &Response) -> Result<(u64, Notification), String> {
    let plain = exchange::plain_body(response.headers(), response.body(), MAX_PAGE_BYTES);
    let notification: Notification =
        json::decode(&plain.map_err(|problem| problem.detail)?).map_err(|it| it.to_string())?;
    Ok((notification.ext.number.ok_or("ext.number is missing")?, notification))
}
