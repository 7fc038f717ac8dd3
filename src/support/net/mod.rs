//! Names, sockets, TLS and HTTP, for both programs. This module moves bytes and enforces limits,
//! and leaves the meaning of a message to the agent or the server.

mod body;
#[cfg_attr(not(feature = "daemon"), expect(dead_code, reason = "the server sends no alerts"))]
mod client;
mod delayed_acks;
mod failure;
mod listener;
mod proxy;
#[cfg_attr(not(feature = "daemon"), expect(dead_code, reason = "the server has no status"))]
mod reach;
#[cfg(feature = "daemon")]
mod secret;
#[cfg(all(test, feature = "daemon"))]
pub(crate) mod tests;
mod tls;
mod token;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

pub(crate) use client::{Client, Redirects};
#[cfg(feature = "daemon")]
pub(crate) use client::{Connection, HttpVersion, Reuse, Transport, redirect_target};
pub(crate) use listener::{Handler, Limits, Listener};
#[cfg(feature = "daemon")]
pub(crate) use proxy::Proxy;
#[cfg(feature = "daemon")]
pub(crate) use reach::{Fault, Host, Names, Urgency};
#[cfg(feature = "daemon")]
pub(crate) use secret::{SecretFile, without_secrets};
pub(crate) use tls::{ClientTls, Reloading, ServerTls};
pub(crate) use token::{TokenFile, bearer};
use url::Url;

/// The names by which a TLS handshake settles the version of HTTP (RFC 7301).
const ALPN_HTTP1: &[u8] = b"http/1.1";
const ALPN_HTTP2: &[u8] = b"h2";

/// Whether traffic to this URL stays on the machine.
pub(crate) fn is_loopback(url: &Url) -> bool {
    url.host().is_some_and(|host| is_loopback_host(&host))
}

pub(crate) fn is_loopback_host(host: &url::Host<impl AsRef<str>>) -> bool {
    match host {
        url::Host::Domain(name) => name.as_ref() == "localhost",
        url::Host::Ipv4(address) => address.is_loopback(),
        url::Host::Ipv6(address) => address.to_canonical().is_loopback(),
    }
}

/// Reads the address of a peer. Plain HTTP works on loopback, and elsewhere only if allowed.
pub(crate) fn peer_url(text: &str, allow_plain_http: bool) -> Result<Url, String> {
    let url = Url::parse(text)
        .map_err(|error| format!("not a URL such as https://host:port ({error})"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must not hold a user name or a password".into());
    }
    match url.scheme() {
        "https" => Ok(url),
        "http" if allow_plain_http || is_loopback(&url) => Ok(url),
        "http" => {
            Err("plain HTTP off loopback needs allow-plain-http = true; better, use https".into())
        }
        _ => Err("must start with https:// or http://".into()),
    }
}

/// This machine's address on the way to `server`. Connecting a UDP socket sends nothing; it only
/// makes the kernel choose a route.
pub(crate) fn source_address(server: &SocketAddr) -> std::io::Result<IpAddr> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    Ok(socket.local_addr()?.ip())
}

/// Waits for SIGTERM or SIGINT. The handlers are in place once this returns.
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
