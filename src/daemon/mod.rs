//! `lmc run`: the agent's core on tokio, with real sources, sockets and clocks.

mod config;
pub(crate) mod control;
mod driver;
mod endpoint;
mod handle;
mod http;
mod metrics;
mod probe;
mod routes;
#[cfg(feature = "sip")]
mod sip;
mod snapshot;
mod systemd;
mod tls_clock;
mod token;
mod trigger_clock;

use std::io;
use std::net::SocketAddr;

pub(crate) use config::{Config, Files};
pub(crate) use driver::Driver;
#[cfg(feature = "tools")]
pub(crate) use endpoint::Observer;
pub(crate) use endpoint::Peer;
pub(crate) use handle::Handle;
pub(crate) use probe::{Finding, probe};
pub(crate) use snapshot::{SipSnapshot, Snapshot};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::info;

use crate::agent::OpenError;
use crate::input::modem;
use crate::input::source;
use crate::support::net::{self, Listener};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("cannot listen on {0}: {1}")]
    Listen(String, io::Error),
    #[error(transparent)]
    System(#[from] io::Error),
}

/// Runs until SIGTERM or SIGINT.
pub(crate) async fn run(config: Config) -> Result<(), StartError> {
    let stop = net::stop_signal()?;
    // A file size limit must fail a write, as a full disk does, and not end the process.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let Config { peer, gnss, modem, control_socket, metrics } = config;
    let driver = Driver::start(peer).await?;
    let mut tasks = JoinSet::new();
    tasks.spawn(control::open(control_socket, driver.handle())?);
    if let Some(address) = metrics {
        let listener = listen(address, None)?;
        info!("metrics on http://{}/metrics", listener.address()?);
        tasks.spawn(metrics::serve(listener, driver.handle()));
    }
    if let Some(modem) = modem {
        tasks.spawn(driver.handle().follow_modem(modem::spawn(modem)));
    }
    tasks.spawn(systemd::notify_and_feed_watchdog(driver.handle()));
    let speed = gnss.speed();
    driver.run(source::spawn(gnss), speed, stop).await;
    tasks.shutdown().await;
    Ok(())
}

fn listen(
    address: SocketAddr,
    tls: Option<std::sync::Arc<rustls::ServerConfig>>,
) -> Result<Listener, StartError> {
    Listener::bind(address, tls).map_err(|error| StartError::Listen(address.to_string(), error))
}
