//! The address at which the server can call the agent.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use rustls::ServerConfig;
use tracing::info;
use url::Url;

use crate::protocol::http::Settings;
use crate::support::net::{Reloading, is_loopback, source_address};

pub(super) struct Callbacks {
    pub listen: SocketAddr,
    pub advertise: Option<Url>,
    pub tls: Option<Reloading<ServerConfig>>,
}

pub(super) struct Address {
    root: Url,
    /// Whether the agent has yet to be told of `root`.
    is_new: bool,
    /// Set if the address is whichever leads to the server: for a listener on a wildcard, or for polls.
    wildcard: Option<IpAddr>,
    /// Without callbacks the root stays as it is, but an open poll ends with the address.
    has_callbacks: bool,
    own: Option<IpAddr>,
}

impl Address {
    /// `callbacks.listen` must be the address as bound.
    pub fn new(callbacks: Option<&Callbacks>, server: &Url) -> Self {
        let parse = |text: &str| Url::parse(text).expect("a scheme and an address make a URL");
        let (root, wildcard) = match callbacks {
            None => (
                parse(Settings::NO_CALLBACKS),
                (!is_loopback(server)).then_some(Ipv6Addr::UNSPECIFIED.into()),
            ),
            Some(Callbacks { advertise: Some(root), .. }) => (root.clone(), None),
            Some(Callbacks { listen, tls, .. }) => {
                let scheme = if tls.is_some() { "https" } else { "http" };
                // Without the scope of a link-local address, which a URL cannot hold.
                let bound = SocketAddr::new(listen.ip(), listen.port());
                (
                    parse(&format!("{scheme}://{bound}")),
                    Some(listen.ip()).filter(IpAddr::is_unspecified),
                )
            }
        };
        Self { root, is_new: true, wildcard, has_callbacks: callbacks.is_some(), own: None }
    }

    pub fn can_change(&self) -> bool {
        self.wildcard.is_some()
    }

    /// Whether it can change, and no route to the server has been seen yet.
    pub fn is_unknown(&self) -> bool {
        self.can_change() && self.own.is_none()
    }

    /// The address, if it is not the one last given. With no route to the server it stays as it was.
    pub fn take_change(&mut self, server: &[SocketAddr]) -> Option<Url> {
        let can_listen = |server: &&SocketAddr| {
            self.wildcard.is_some_and(|any| any.is_ipv6() || server.is_ipv4())
        };
        if let Some(own) =
            server.iter().filter(can_listen).find_map(|server| source_address(server).ok())
        {
            let before = self.own.replace(own);
            if self.has_callbacks {
                self.root.set_ip_host(own).expect("an HTTP URL has a host");
            }
            if before != Some(own) {
                info!("this device's address towards the server is {own}");
                self.is_new |= self.has_callbacks || before.is_some();
            }
        }
        std::mem::take(&mut self.is_new).then(|| self.root.clone())
    }
}
