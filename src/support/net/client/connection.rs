//! One connection, in either version of HTTP.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::task::JoinSet;

use super::http2::Share;
use crate::support::exchange::{CallError, Traffic};
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::net::body::Body;
use crate::support::net::reach::{Host, Stream};
use crate::support::net::source_address;

/// Dropping one closes it, unless it is shared.
pub(crate) struct Connection {
    pub(super) wire: Wire,
    pub(super) local: SocketAddr,
    pub peer: SocketAddr,
    /// The certificates with which it was made.
    pub(super) tls: Option<Arc<ClientConfig>>,
    /// Whether it has carried a request.
    pub(super) is_used: bool,
}

pub(super) enum Wire {
    Http1(Http1),
    Http2(Share),
}

pub(super) struct Http1 {
    sender: SendRequest<Full<Bytes>>,
    task: JoinSet<hyper::Result<()>>,
}

impl Connection {
    pub(super) fn is_open(&self) -> bool {
        match &self.wire {
            Wire::Http1(http1) => !http1.sender.is_closed(),
            Wire::Http2(share) => share.is_open(),
        }
    }

    pub(super) fn has_room_for(&self, traffic: Traffic) -> bool {
        self.share().is_none_or(|share| share.has_room_for(traffic))
    }

    pub(super) fn carries_poll(&self) -> bool {
        self.share().is_some_and(|share| share.carries(Traffic::Held))
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.share().zip(other.share()).is_some_and(|(own, its)| own.is_of_same_connection(its))
    }

    /// The same connection for one call, if it can stay in the pool meanwhile.
    pub(super) fn lend(&mut self, traffic: Traffic) -> Option<Self> {
        let wire = Wire::Http2(self.share()?.lend(traffic)?);
        let is_used = std::mem::replace(&mut self.is_used, true);
        Some(Self { wire, tls: self.tls.clone(), is_used, ..*self })
    }

    /// Ends an exchange whose answer has this much unread, and says whether another could follow.
    pub(super) async fn finish(&mut self, mut rest: Body) -> bool {
        match &mut self.wire {
            // The answer must be read to its end, and a server may send a whole page back.
            Wire::Http1(http1) => {
                let mut bytes = 0;
                while bytes <= MAX_PAGE_BYTES
                    && let Some(Ok(data)) = rest.next().await
                {
                    bytes += data.len();
                }
                drop(rest);
                bytes <= MAX_PAGE_BYTES && http1.sender.ready().await.is_ok()
            }
            Wire::Http2(share) => {
                share.release();
                share.is_open()
            }
        }
    }

    fn share(&self) -> Option<&Share> {
        if let Wire::Http2(share) = &self.wire { Some(share) } else { None }
    }

    /// Ends once the device has lost the connection's address and has another, so that no answer
    /// can come. An address that is merely gone may come back.
    pub fn orphaned(&self) -> impl Future<Output = ()> + use<> {
        let (mut local, peer) = (self.local, self.peer);
        local.set_port(0);
        let is_gone = move || {
            UdpSocket::bind(local)
                .is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
        };
        async move {
            while !(source_address(&peer).is_ok_and(|own| own != local.ip()) && is_gone()) {
                tokio::time::sleep(Host::ATTEMPT_DELAY).await;
            }
        }
    }
}

impl Http1 {
    pub async fn handshake(stream: Stream) -> io::Result<Self> {
        let handshake = http1::handshake(TokioIo::new(stream)).await;
        let ((sender, connection), mut task) =
            (handshake.map_err(io::Error::other)?, JoinSet::new());
        task.spawn(connection.with_upgrades());
        Ok(Self { sender, task })
    }

    /// Gives the head of the answer.
    pub async fn send(&mut self, request: Request<Bytes>) -> Result<Response<Incoming>, CallError> {
        self.sender.send_request(request.map(Full::new)).await.map_err(|error| {
            // What the peer said before the request, such as a TLS alert, ends the task.
            match self.task.join_next().now_or_never() {
                Some(Some(Ok(Err(cause)))) => CallError::of(&cause),
                _ => CallError::of(&error),
            }
        })
    }
}
