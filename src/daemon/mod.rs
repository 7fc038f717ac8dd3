//! `lmc run`: the agent's core on tokio, with real sources, sockets and clocks.

mod config;
pub(crate) mod control;
mod destination;
mod driver;
mod endpoint;
mod feed;
mod handle;
mod http;
mod listener;
mod metrics;
mod path_watch;
mod probe;
mod protocols;
mod proxy;
mod routes;
#[cfg(feature = "sip")]
mod sip;
mod snapshot;
mod stores;
mod systemd;
#[cfg(test)]
mod tests;
mod tls_clock;
mod token;
mod traccar;
mod trigger_clock;

pub(crate) use config::{Config, Files};
#[cfg(feature = "tools")]
pub(crate) use destination::{Destination, FleetMember};
pub(crate) use driver::Driver;
pub(crate) use endpoint::StartError;
#[cfg(feature = "tools")]
pub(crate) use endpoint::{Endpoint, Receipt};
pub(crate) use handle::AlertProgress;
#[cfg(feature = "tools")]
pub(crate) use handle::Handle;
use handle::Part;
pub(crate) use probe::{Finding, probe};
pub(crate) use protocols::PROTOCOLS;
pub(crate) use snapshot::Snapshot;
pub(crate) use stores::StoreFile;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::input::{modem, source};
use crate::support::net;

/// Runs until SIGTERM or SIGINT.
pub(crate) async fn run(config: Config) -> Result<(), StartError> {
    let stop = net::stop_signal()?;
    // A file size limit must fail a write, as a full disk does, and not end the process.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let unused_store = config.unused_store();
    let Config { destinations, gnss, modem, control_socket, metrics, .. } = config;
    let mut driver = Driver::start(destinations)?;
    unused_store.iter().for_each(|problem| warn!("{problem}"));
    driver.handle().set_problem(Part::Stores, unused_store).await;
    let mut tasks = JoinSet::new();
    let control = control::Server::open(control_socket, driver.handle())?;
    tasks.spawn(driver.handle().watch_stores(driver.store_paths()));
    if let Some(address) = metrics {
        let listener = listener::listen(address, None)?;
        info!("metrics on http://{}/metrics", listener.address()?);
        tasks.spawn(metrics::serve(listener, driver.handle()));
    }
    if let Some(modem) = modem {
        tasks.spawn(driver.handle().follow_modem(modem::spawn(modem)));
    }
    tasks.spawn(systemd::notify_and_feed_watchdog(driver.handle()));
    let speed = gnss.speed();
    // The agent outlasts its control socket, and so carries out the last lines that came in.
    let control = tokio::spawn(control.serve(stop));
    driver.run(source::spawn(gnss), speed, async { drop(control.await) }).await;
    tasks.shutdown().await;
    Ok(())
}
