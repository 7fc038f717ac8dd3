//! `lmc ask`: a requester. It sends one request or subscription, and takes the notifications on a
//! port of its own or by poll.

mod alarms;
mod api;
mod configure;
mod inbox;
mod output;
mod poller;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

pub(crate) use alarms::{acknowledge, alarms};
pub(crate) use configure::configure;
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderValue, Method};
use inbox::Inbox;
pub(crate) use output::{Output, print_alarms, printable};
use poller::Poller;
use url::Url;

use crate::protocol::http::wire::information::{
    Cancellation, INFORMATION_API, InformationRequest, Receipt,
};
use crate::protocol::http::wire::poll::Offer;
use crate::support::exchange::{self, Call, CallId, Response};
use crate::support::net::{Client, Listener, Redirects, Reloading, source_address, stop_signal};
use crate::support::problem::Problem;
use crate::support::system::{self, Stopwatch};

/// Longer than a server waits for a partner.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const SUBSCRIPTION_LIFE: Duration = Duration::from_secs(600);
const SHORTEST_RENEWAL: Duration = Duration::from_secs(1);
const NO_POLL: &str = "the server offers no poll, so it must be able to call this machine: leave out \
                       --poll, and off loopback give --listen-cert-file or --allow-plain-http";

#[derive(Debug, thiserror::Error)]
pub(crate) enum AskError {
    #[error(transparent)]
    Output(#[from] io::Error),
    #[error("{0}")]
    Failed(String),
}

fn failed(reason: impl ToString) -> AskError {
    AskError::Failed(reason.to_string())
}

/// How to reach a server, and be reached by it.
pub(crate) struct Endpoints {
    pub api_root: Url,
    pub bearer: HeaderValue,
    pub tls: Reloading<rustls::ClientConfig>,
    /// Whether to open a listener, and not only to poll.
    pub listens: bool,
    /// By default a free port on the address that faces the server.
    pub listen: Option<SocketAddr>,
    pub advertise: Option<Url>,
    pub listen_tls: Option<Reloading<rustls::ServerConfig>>,
}

pub(crate) struct Requester {
    api_root: Url,
    bearer: HeaderValue,
    client: Client,
    inbox: Inbox,
}

impl Requester {
    pub fn start(endpoints: Endpoints) -> Result<Self, AskError> {
        let listener = endpoints.listens.then(|| listen(&endpoints)).transpose()?;
        Ok(Self {
            api_root: endpoints.api_root,
            bearer: endpoints.bearer,
            client: Client::new(endpoints.tls, Redirects::Anywhere),
            inbox: Inbox::open(listener),
        })
    }

    /// Prints the answer as it comes. After `patience` with no news, it settles for what the
    /// server holds.
    pub async fn request(
        mut self,
        asked: InformationRequest,
        mut patience: Duration,
        output: &mut Output,
    ) -> Result<(), AskError> {
        let mut stop = pin!(stop_signal()?);
        let (resource, _) = self.create("requests", &asked).await?;
        // From a server without extensions, a location or a status is known to come whole.
        let comes_whole = asked.history.is_none();
        let mut has_given_up = false;
        loop {
            let notification = tokio::select! {
                notification = self.inbox.next() => notification?,
                () = &mut stop => {
                    let confirmed = self.cancel(&resource, Cancellation::Both).await?;
                    let news = "interrupted; the server confirms cancelling from";
                    return Err(failed(format!("{news}: {confirmed}")));
                }
                () = tokio::time::sleep(patience) => {
                    if std::mem::replace(&mut has_given_up, true) {
                        return Err(failed("no notification came; can the server reach --listen?"));
                    }
                    self.cancel(&resource, Cancellation::Lmc).await?;
                    patience = patience.max(CALL_TIMEOUT);
                    continue;
                }
            };
            if let Err(error) = output.show(&notification) {
                // The output was closed, which is no reason to cancel the device's transfer.
                let _ = self.cancel(&resource, Cancellation::Lms).await;
                return Err(error.into());
            }
            if notification.ext.last.unwrap_or(comes_whole) {
                self.inbox.close().await;
                return match notification.ext.incomplete {
                    Some(_) if has_given_up => Err(failed(
                        "no answer from the device in time; this is what the server holds",
                    )),
                    Some(reason) => {
                        Err(failed(format!("the answer may be incomplete: {}", printable(&reason))))
                    }
                    None => Ok(()),
                };
            }
        }
    }

    /// Prints each new report until it is interrupted, or for `duration`.
    pub async fn watch(
        mut self,
        mut asked: InformationRequest,
        duration: Option<Duration>,
        output: &mut Output,
    ) -> Result<(), AskError> {
        let (mut stop, clock) = (pin!(stop_signal()?), Stopwatch::start());
        asked.expires = Some(system::time() + SUBSCRIPTION_LIFE);
        let (resource, response) = self.create("subscriptions", &asked).await?;
        let mut renew_at = clock.elapsed() + renewal_delay(&response);
        let ended = loop {
            tokio::select! {
                notification = self.inbox.next() => if let Err(error) = output.show(&notification?) {
                    break Err(error.into());
                },
                () = clock.sleep_until(Some(renew_at)) => {
                    asked.expires = Some(system::time() + SUBSCRIPTION_LIFE);
                    let response = self.call(Method::PUT, resource.clone(), Some(&asked)).await?;
                    renew_at = clock.elapsed() + renewal_delay(&response);
                }
                () = clock.sleep_until(duration) => break Ok(()),
                () = &mut stop => break Ok(()),
            }
        };
        ended.and(self.call(Method::DELETE, resource, None).await.map(drop))
    }

    /// Returns the URL of the new resource, and the server's answer.
    async fn create(
        &mut self,
        collection: &str,
        asked: &InformationRequest,
    ) -> Result<(Url, Response), AskError> {
        let api = format!("{}{INFORMATION_API}", self.api_root.as_str().trim_end_matches('/'));
        let mut url = Url::parse(&format!("{api}/{collection}")).map_err(failed)?;
        let mut response = self.send(Method::POST, url.clone(), Some(asked)).await?;
        if refuses_uri(&response) && self.inbox.is_listening() {
            self.inbox.stop_listening();
            let second = self.send(Method::POST, url.clone(), Some(asked)).await?;
            // From a server that has no poll, the first refusal is the one to act on.
            response = if refuses_uri(&second) { response } else { second };
        } else if refuses_uri(&response) {
            return Err(failed(NO_POLL));
        }
        let response = success(response)?;
        let location =
            exchange::header(response.headers(), &LOCATION).and_then(|l| url.join(l).ok());
        // Only its path, so that the token goes to no other origin.
        url.set_path(location.ok_or_else(|| failed("the server's answer has no Location"))?.path());
        if let Some(path) = Offer::path_in(&response) {
            let url = Url::parse(&format!("{api}{path}")).map_err(failed)?;
            self.inbox.poll_with(Poller {
                client: self.client.clone(),
                bearer: self.bearer.clone(),
                url,
            });
        } else if !self.inbox.is_listening() {
            let _ = self.send(Method::DELETE, url, None).await;
            return Err(failed(NO_POLL));
        }
        Ok((url, response))
    }

    async fn cancel(&self, resource: &Url, from: Cancellation) -> Result<Cancellation, AskError> {
        let mut url = resource.clone();
        url.set_query(Some(&format!("from={from}")));
        let receipt =
            exchange::read_answer::<Receipt>(&self.call(Method::DELETE, url, None).await?);
        Ok(receipt.unwrap_or_default().ext.cancelled.unwrap_or(Cancellation::None))
    }

    async fn call(
        &self,
        method: Method,
        url: Url,
        body: Option<&InformationRequest>,
    ) -> Result<Response, AskError> {
        success(self.send(method, url, body).await?)
    }

    async fn send(
        &self,
        method: Method,
        url: Url,
        body: Option<&InformationRequest>,
    ) -> Result<Response, AskError> {
        let mut call = Call::new(CallId(0), method, url, CALL_TIMEOUT);
        call.headers.insert(AUTHORIZATION, self.bearer.clone());
        if let Some(asked) = body {
            let (client_id, notification_uri) =
                (self.inbox.client_id.clone(), self.inbox.uri.clone());
            call = call.with_json(&InformationRequest {
                client_id,
                notification_uri,
                ..asked.clone()
            });
        }
        let outcome = self.client.send(call).await;
        outcome.map_err(|error| failed(format!("cannot reach {}: {error}", self.api_root)))
    }
}

fn success(response: Response) -> Result<Response, AskError> {
    match response.status().is_success() {
        true => Ok(response),
        false => Err(failed(format!("the server answered {}", Problem::describe(&response)))),
    }
}

/// Whether the server will not send notifications to where it was asked to.
fn refuses_uri(response: &Response) -> bool {
    response.status().is_client_error()
        && Problem::describe(response).contains("locationNotificationUri")
}

/// Gives the listener, and its address as the server sees it.
fn listen(endpoints: &Endpoints) -> Result<(Listener, String), AskError> {
    let scheme = if endpoints.listen_tls.is_some() { "https" } else { "http" };
    let facing = || {
        let no_route = |error| failed(format!("cannot reach {}: {error}", endpoints.api_root));
        address_facing(&endpoints.api_root).map_err(no_route)
    };
    let listen = endpoints.listen.map_or_else(|| facing().map(|ip| SocketAddr::new(ip, 0)), Ok)?;
    let not_listening = |error| failed(format!("cannot listen on {listen}: {error}"));
    let listener = Listener::bind(listen, endpoints.listen_tls.clone()).map_err(not_listening)?;
    let mut address = listener.address().map_err(not_listening)?;
    if address.ip().is_unspecified() {
        address.set_ip(facing()?);
    }
    let advertised = endpoints.advertise.clone();
    Ok((listener, advertised.map_or_else(|| format!("{scheme}://{address}"), String::from)))
}

/// Half the time that the server has granted a subscription.
fn renewal_delay(response: &Response) -> Duration {
    let expires =
        exchange::read_answer::<Receipt>(response).ok().and_then(|receipt| receipt.expires);
    let now = exchange::date(response.headers()).unwrap_or_else(system::time);
    (expires.map_or(SUBSCRIPTION_LIFE, |expires| expires.since(now)) / 2).max(SHORTEST_RENEWAL)
}

/// This machine's address on the way to a server. No packet is sent to find it.
fn address_facing(server: &Url) -> io::Result<IpAddr> {
    let mut addresses = server.socket_addrs(|| None)?;
    addresses.sort_by_key(SocketAddr::is_ipv6);
    let server = addresses.first().ok_or_else(|| io::Error::other("the name has no address"))?;
    source_address(server)
}
