//! Watches for changes of an address or a route (rtnetlink(7)). Without this, a parked
//! device would be out of its server's reach until the next renewal.

use std::io;

use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use tokio::net::UdpSocket;
use tracing::warn;

/// `RTMGRP_IPV4_IFADDR`, `RTMGRP_IPV4_ROUTE`, `RTMGRP_IPV6_IFADDR` and `RTMGRP_IPV6_ROUTE`.
const GROUPS: u32 = 0x10 | 0x40 | 0x100 | 0x400;
/// Up to this many queued messages count as one change.
const MAX_MESSAGES: usize = 256;

/// The default watches nothing.
#[derive(Default)]
pub(super) struct Routes(Option<UdpSocket>);

impl Routes {
    /// Where a sandbox forbids it, a change still shows at the next call.
    pub fn watch() -> Self {
        let warn = |error: &io::Error| {
            warn!(
                "cannot watch for a change of address, which will show only at the next call: \
                 {error}; a sandbox must allow AF_NETLINK"
            );
        };
        Self(subscribe().inspect_err(warn).ok())
    }

    pub async fn changed(&self) {
        if let Some(socket) = &self.0
            && socket.readable().await.is_ok()
        {
            // What the messages say does not matter, and nor does it if some were lost.
            let _ = (0..MAX_MESSAGES).all(|_| socket.try_recv(&mut [0; 1]).is_ok());
        } else {
            std::future::pending().await
        }
    }
}

/// Netlink's datagrams are read just like UDP's.
fn subscribe() -> io::Result<UdpSocket> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, GROUPS))?;
    UdpSocket::from_std(socket.into())
}
