//! A stream of NMEA, from ModemManager's `Location` property.

use std::io;
use std::time::Duration;

use tokio::sync::mpsc;

use super::{Change, Client, LocationSource, Modem};

const SOURCE: LocationSource = LocationSource::Nmea;
/// With no change for this long, the property holds a whole epoch.
const QUIET: Duration = Duration::from_millis(150);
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
    let cache = SentenceCache::new(old.as_ref().and_then(|it| it.get(SOURCE)).unwrap_or_default());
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
    loop {
        let epoch = tokio::select! {
            biased;
            change = client.next_change() => match change? {
                Change::Location(path, location) if path == modem.path => {
                    location.get(SOURCE).and_then(|text| cache.update(text))
                }
                Change::Location(..) => None,
                Change::Modems => {
                    modem = keep_enabled(&client, &modem).await?;
                    None
                }
            },
            () = tokio::time::sleep(QUIET), if cache.has_news() => cache.take(),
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

/// The property is no stream. It holds the last sentence of each kind, in any order and for good,
/// and is signalled whole as each one changes. This gives each epoch once.
struct SentenceCache {
    given: String,
    latest: String,
}

impl SentenceCache {
    fn new(old: &str) -> Self {
        Self { given: old.into(), latest: old.into() }
    }

    /// Returns the epoch before, if this text overwrites a part of it.
    fn update(&mut self, text: &str) -> Option<String> {
        let is_overwritten = self.timed_news().any(|line| !has_line(text, line));
        let epoch = if is_overwritten { self.take() } else { None };
        text.clone_into(&mut self.latest);
        epoch
    }

    fn has_news(&self) -> bool {
        self.given != self.latest
    }

    /// The new sentences that have a time, oldest first. The other new ones follow, and GSA
    /// in any case, as it is often the same from one epoch to the next.
    fn take(&mut self) -> Option<String> {
        let mut lines: Vec<_> = self.timed_news().collect();
        lines.sort_by_key(|line| time_of(line));
        let is_epoch = !lines.is_empty();
        let untimed = self.latest.lines().filter(|line| time_of(line).is_none());
        let is_repeated = |line: &str| is_epoch && line.get(3..6) == Some("GSA");
        lines.extend(untimed.filter(|line| is_repeated(line) || !has_line(&self.given, line)));
        let text: String = lines.into_iter().flat_map(|line| [line, "\r\n"]).collect();
        self.given.clone_from(&self.latest);
        (!text.is_empty()).then_some(text)
    }

    fn timed_news(&self) -> impl Iterator<Item = &str> {
        self.latest.lines().filter(|line| time_of(line).is_some() && !has_line(&self.given, line))
    }
}

fn has_line(text: &str, line: &str) -> bool {
    text.lines().any(|it| it == line)
}

/// The time field, for the kinds of sentence that have one.
fn time_of(sentence: &str) -> Option<&str> {
    let field = match sentence.get(3..6)? {
        "RMC" | "GGA" | "GNS" | "GST" | "GBS" | "ZDA" => 1,
        "GLL" => 5,
        _ => return None,
    };
    sentence.split(',').nth(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_there_before_is_never_given() {
        let mut cache = SentenceCache::new("$GPRMC,01\r\n$GPGGA,01\r\n$GPVTG,N");
        assert_eq!(
            (cache.update("$GPVTG,N\r\n$GPGGA,01\r\n$GPRMC,01"), cache.take()),
            (None, None)
        );
        assert_eq!(cache.update("$GPRMC,01\r\n$GPGGA,09\r\n$GPVTG,N"), None);
        assert_eq!(cache.take().unwrap(), "$GPGGA,09\r\n");
        assert!(!cache.has_news());
    }

    #[test]
    fn epochs_without_a_pause_are_each_given_once_with_their_unchanged_gsa() {
        let mut cache = SentenceCache::new("");
        let mut stream = String::new();
        for (gga, rmc) in [(1, 1), (2, 1), (2, 2), (3, 3)] {
            stream.extend(cache.update(&format!("$GPGSA,A\n$GPGGA,0{gga}\n$GPRMC,0{rmc}\n")));
        }
        stream.extend(cache.take());
        let epoch = |n| format!("$GPGGA,0{n}\r\n$GPRMC,0{n}\r\n$GPGSA,A\r\n");
        assert_eq!(stream, [1, 2, 3].map(epoch).concat());
    }

    #[test]
    fn sentences_of_two_epochs_come_oldest_first() {
        let mut cache = SentenceCache::new("");
        cache.update("$GPGGA,02\r\n$GPGLL,,,,,01");
        assert_eq!(cache.take().unwrap(), "$GPGLL,,,,,01\r\n$GPGGA,02\r\n");
    }
}
