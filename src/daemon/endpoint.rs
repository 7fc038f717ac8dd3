//! The agent with one protocol's adapter, and the sockets that carry that protocol.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use super::http::{HttpEndpoint, Uplink};
#[cfg(feature = "sip")]
use super::sip::{SipEndpoint, SipPeer};
use super::{Snapshot, StartError};
use crate::agent::{Core, Notice, Now};
use crate::model::{Event, Timestamp};
use crate::protocol::http::Settings;
use crate::support::exchange::{Outcome, Request};
use crate::support::system::Stopwatch;

pub(super) type BoxFuture<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// Whom the agent reports to, and how.
pub(crate) enum Peer {
    Http(Box<Settings>, Box<Uplink>),
    #[cfg(feature = "sip")]
    Sip(Box<SipPeer>),
}

/// Sees an agent's reports and messages, so that it can count them without trusting the agent.
pub(crate) trait Observer: Send + Sync {
    /// Needs `keeps_notices` in the settings. A report is noticed before it is sent.
    fn on_notice(&self, notice: Notice);

    fn on_call_ended(&self, request: &Request, outcome: &Outcome, took: Duration);

    #[cfg(feature = "sip")]
    fn on_receipt(&self, receipt: crate::protocol::sip::Receipt);
}

/// What the [`Driver`](super::Driver) needs of a protocol.
pub(super) trait Endpoint: Send {
    fn core(&self) -> &Core;

    fn core_mut(&mut self) -> &mut Core;

    /// Certificates are judged by the receiver's date too.
    fn note_receiver_time(&self, time: Timestamp);

    fn handle_event(&mut self, now: Now, event: Event);

    fn handle_wake(&mut self, now: Now);

    /// The uptime at which something other than a trigger is due.
    fn deadline(&self, now: Now) -> Option<Duration>;

    /// Starts to send all that is due.
    fn send(&mut self, now: Now, observer: Option<&Arc<dyn Observer>>);

    /// Waits for input from the network, and keeps it. Nothing is lost if the wait is given up.
    fn receive(&mut self) -> BoxFuture<'_>;

    /// Gives the agent what [`receive`](Self::receive) has kept.
    fn handle_received(&mut self, now: Now);

    fn snapshot(&self, now: Now) -> Snapshot;

    /// Stores what is unacknowledged, and deregisters. `clock` is the one that gave `now`.
    fn stop(
        &mut self,
        now: Now,
        clock: Stopwatch,
        observer: Option<Arc<dyn Observer>>,
    ) -> BoxFuture<'_>;
}

impl Peer {
    pub fn mc_service_ids(&self) -> &[String] {
        match self {
            Self::Http(settings, _) => &settings.mc_service_ids,
            #[cfg(feature = "sip")]
            Self::Sip(peer) => &peer.settings.core.mc_service_ids,
        }
    }

    /// The server, as the configuration names it.
    pub fn describe(&self) -> String {
        match self {
            Self::Http(settings, _) => settings.api_root.to_string(),
            #[cfg(feature = "sip")]
            Self::Sip(peer) => format!("{} through {}", peer.settings.server, peer.proxy.url),
        }
    }

    /// Opens the store. The uptime is zero at this moment.
    pub(super) async fn start(self, now: Now) -> Result<Box<dyn Endpoint>, StartError> {
        Ok(match self {
            Self::Http(settings, uplink) => {
                Box::new(HttpEndpoint::start(*settings, *uplink, now).await?)
            }
            #[cfg(feature = "sip")]
            Self::Sip(peer) => Box::new(SipEndpoint::start(*peer, now)?),
        })
    }
}
