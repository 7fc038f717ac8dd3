//! A stream of NMEA, from ModemManager's `Location` property.

use std::io;
use std::time::Duration;

use tokio::sync::mpsc;
use tracing::debug;

use super::sentences::SentenceCache;
use super::{Change, Client, LocationSource, Modem};
use crate::support::system::Stopwatch;

const SOURCE: LocationSource = LocationSource::Nmea;
/// With no change for this long, the property holds a whole epoch.
const QUIET: Duration = Duration::from_millis(150);
/// ModemManager paces its signals by the system clock, so it sends none for as long as that clock
/// has been set back. After this long without one, it is asked.
const ASK_AFTER: Duration = Duration::from_secs(2);
const ASK_INTERVAL: Duration = Duration::from_secs(1);
/// So that a program that keeps switching the source off cannot make the agent spin.
const SETUP_PAUSE: Duration = Duration::from_millis(500);

type Chunks = mpsc::Sender<io::Result<Vec<u8>>>;

/// Switches the GNSS of the first modem that has one on. An error ends the stream.
pub(in crate::input) async fn open_nmea() -> io::Result<mpsc::Receiver<io::Result<Vec<u8>>>> {
    let client = Client::connect().await?;
    let modems = client.modems().await?;
    let Some(modem) = modems.iter().find(|modem| modem.offers(SOURCE)).cloned() else {
        let why = if modems.is_empty() { "it has no modem" } else { "its modem offers no NMEA" };
        return Err(io::Error::other(why));
    };
    // What the property holds already may be hours old.
    let old = if modem.has_enabled(SOURCE) { Some(client.location(&modem).await?) } else { None };
    let cache = SentenceCache::new(old.as_ref().and_then(|it| it.get(SOURCE)));
    client.refresh_gps_at_once(&modem).await;
    client.enable(&modem, SOURCE).await?;
    let (chunks, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        tokio::select! {
            () = chunks.closed() => {}
            Err(error) = forward(client, modem, cache, &chunks) => drop(chunks.send(Err(error)).await),
        }
    });
    Ok(receiver)
}

async fn forward(
    mut client: Client,
    mut modem: Modem,
    mut cache: SentenceCache,
    chunks: &Chunks,
) -> io::Result<std::convert::Infallible> {
    let clock = Stopwatch::start();
    let mut ask_at = ASK_AFTER;
    loop {
        let epoch = tokio::select! {
            biased;
            change = client.next_change() => match change? {
                Change::Location(path, location) if path == modem.path => {
                    let text = location.get(SOURCE).filter(|text| cache.is_news(text));
                    if text.is_some() {
                        ask_at = clock.elapsed() + ASK_AFTER;
                    }
                    text.and_then(|text| cache.update(text))
                }
                Change::Location(..) => None,
                Change::Modems => {
                    modem = keep_enabled(&client, &modem).await?;
                    None
                }
            },
            () = tokio::time::sleep(QUIET), if cache.has_news() => cache.take(),
            () = clock.sleep_until(Some(ask_at)) => {
                ask_at = clock.elapsed() + ASK_INTERVAL;
                match client.location(&modem).await {
                    Ok(location) => cache.note_answer(location.get(SOURCE)),
                    // A modem that is disabled refuses, and the silence is reported.
                    Err(error) => debug!("{error}"),
                }
                None
            }
        };
        if let Some(epoch) = epoch {
            // With nobody listening, this task is about to be dropped.
            let _ = chunks.send(Ok(epoch.into_bytes())).await;
        }
    }
}

/// Disabling a modem switches its sources off, and so can any other program.
async fn keep_enabled(client: &Client, before: &Modem) -> io::Result<Modem> {
    let modem = client.modems().await?.into_iter().find(|it| it.path == before.path);
    let modem = modem.ok_or_else(|| io::Error::other("the modem has been removed"))?;
    if modem.gps_refresh_s != before.gps_refresh_s {
        client.refresh_gps_at_once(&modem).await;
    }
    if !(modem.has_enabled(SOURCE) && modem.signals_location) {
        tokio::time::sleep(SETUP_PAUSE).await;
        client.enable(&modem, SOURCE).await?;
    }
    Ok(modem)
}
