//! A connection to one run of ModemManager on the system bus.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::select;
use serde::Serialize;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::warn;
use zbus::{Connection, DynamicType, Message, MessageStream, OwnedObjectPath};
use zbus::{OwnedVariant, Variant};

use super::modem::{LOCATION, Location, LocationSource, Modem, Properties, WATCHED};

const NAME: &str = "org.freedesktop.ModemManager1";
const ROOT: &str = "/org/freedesktop/ModemManager1";
const BUS: &str = "org.freedesktop.DBus";
const NOT_RUNNING: &str = "ModemManager is not running";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// D-Bus's usual one. Starting a modem's GNSS takes seconds.
const CALL_TIMEOUT: Duration = Duration::from_secs(25);
const QUEUED_CHANGES: usize = 1024;

/// `Setup` replaces the whole set of sources, so the agent's two clients must take turns to add to it.
static SETUP: Mutex<()> = Mutex::const_new(());

#[derive(Debug, PartialEq)]
pub(in crate::input) enum Change {
    /// Of the modem at this path.
    Location(String, Location),
    /// A modem has come or gone, or its properties have changed.
    Modems,
}

pub(in crate::input) struct Client {
    bus: Connection,
    /// ModemManager's unique name. A call to its well-known one would start a stopped service.
    owner: String,
    changes: mpsc::Receiver<Change>,
    _listener: JoinSet<()>,
}

impl Client {
    /// The bus is at `DBUS_SYSTEM_BUS_ADDRESS`, or else in the usual place.
    pub async fn connect() -> io::Result<Self> {
        timeout(CONNECT_TIMEOUT, Self::subscribe())
            .await
            .map_err(|_| io::Error::other("the system bus does not answer"))?
    }

    async fn subscribe() -> io::Result<Self> {
        let no_bus = |error| io::Error::other(format!("cannot use the system bus: {error}"));
        let bus = Connection::system().await.map_err(no_bus)?;
        let signals = async |rule: String| {
            let rule = format!("type='signal',{rule}");
            MessageStream::for_match_rule(rule.as_str(), &bus, None).await.map_err(no_bus)
        };
        let owners = signals(format!("sender='{BUS}',member='NameOwnerChanged',arg0='{NAME}'"));
        let owners = owners.await?;
        let path = "/org/freedesktop/DBus";
        let owner = bus.call_method(Some(BUS), path, Some(BUS), "GetNameOwner", &NAME).await;
        let owner: String = owner
            .and_then(|reply| reply.body().deserialize())
            .map_err(|_| io::Error::other(NOT_RUNNING))?;
        let updates = signals(format!("sender='{owner}',path_namespace='{ROOT}'")).await?;
        let (sender, changes) = mpsc::channel(QUEUED_CHANGES);
        let mut listener = JoinSet::new();
        listener.spawn(listen(owners, updates, owner.clone(), sender));
        Ok(Self { bus, owner, changes, _listener: listener })
    }

    /// Fails once ModemManager or the bus has gone. Cancelling it loses nothing.
    pub async fn next_change(&mut self) -> io::Result<Change> {
        self.changes.recv().await.ok_or_else(|| io::Error::other(NOT_RUNNING))
    }

    /// For a caller that is about to read everything.
    pub fn forget_changes(&mut self) {
        while self.changes.try_recv().is_ok() {}
    }

    /// In the order in which they appeared.
    pub async fn modems(&self) -> io::Result<Vec<Modem>> {
        let manager = "org.freedesktop.DBus.ObjectManager";
        let reply = self.call(ROOT, manager, "GetManagedObjects", &()).await?;
        let objects: HashMap<OwnedObjectPath, HashMap<String, Properties>> =
            reply.body().deserialize().map_err(io::Error::other)?;
        let mut modems: Vec<_> =
            objects.iter().filter_map(|(path, it)| Modem::new(path.as_str(), it)).collect();
        modems.sort_by_cached_key(|modem| (modem.path.len(), modem.path.clone()));
        Ok(modems)
    }

    /// Switches a source and the signals on, and nothing off.
    pub async fn enable(&self, modem: &Modem, source: LocationSource) -> io::Result<()> {
        if modem.has_enabled(source) && modem.signals_location {
            return Ok(());
        }
        let _turn = SETUP.lock().await;
        let now = self.modems().await?.into_iter().find(|it| it.path == modem.path);
        let sources = now.map_or(modem.enabled, |it| it.enabled) | source as u32;
        self.call(&modem.path, LOCATION, "Setup", &(sources, true)).await.map(drop)
    }

    /// By default ModemManager passes NMEA on only every 30 s.
    pub async fn refresh_gps_at_once(&self, modem: &Modem) {
        if modem.gps_refresh_s != Some(0)
            && let Err(error) = self.call(&modem.path, LOCATION, "SetGpsRefreshRate", &0_u32).await
        {
            warn!("fixes from ModemManager will be seldom: {error}");
        }
    }

    pub async fn location(&self, modem: &Modem) -> io::Result<Location> {
        let reply = self.call(&modem.path, LOCATION, "GetLocation", &()).await?;
        let entries: HashMap<u32, OwnedVariant> =
            reply.body().deserialize().map_err(io::Error::other)?;
        Ok(Location::new(entries.iter().map(|(source, value)| (*source, &**value))))
    }

    async fn call(
        &self,
        path: &str,
        interface: &str,
        method: &str,
        arguments: &(impl Serialize + DynamicType),
    ) -> io::Result<Message> {
        let owner = Some(self.owner.as_str());
        let reply = self.bus.call_method(owner, path, Some(interface), method, arguments);
        let error = match timeout(CALL_TIMEOUT, reply).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => error.to_string().replace(char::is_control, " "),
            Err(_) => "no answer in time".into(),
        };
        let is_denied = error.contains("Unauthorized") || error.contains("AccessDenied");
        let hint = if is_denied { "; this user needs the package's polkit rule" } else { "" };
        Err(io::Error::other(format!("{method} failed: {error:.200}{hint}")))
    }
}

/// Never waits for the reader: signals that nobody takes would hold up the answers to its calls.
async fn listen(
    owners: MessageStream,
    updates: MessageStream,
    owner: String,
    changes: mpsc::Sender<Change>,
) {
    let mut signals = select(owners, updates);
    while let Some(Ok(signal)) = signals.next().await {
        let (header, body) = (signal.header(), signal.body());
        let send = |change| drop(changes.try_send(change));
        let is_ours = |(_, old_owner, _): (&str, &str, &str)| old_owner == owner;
        match header.member().map(|member| member.as_str()) {
            Some("NameOwnerChanged") if body.deserialize().is_ok_and(is_ours) => return,
            Some("InterfacesAdded" | "InterfacesRemoved") => send(Change::Modems),
            Some("PropertiesChanged") => {
                let Ok((_, changed, _)) = body.deserialize::<(&str, Properties, Vec<&str>)>()
                else {
                    continue;
                };
                if let Some((path, value)) = header.path().zip(changed.get("Location")) {
                    send(Change::Location(path.to_string(), location(value)));
                }
                if WATCHED.iter().any(|name| changed.contains_key(*name)) {
                    send(Change::Modems);
                }
            }
            _ => {}
        }
    }
}

fn location(property: &Variant) -> Location {
    let Variant::Dict(entries) = property else { return Location::default() };
    Location::new(entries.iter().filter_map(|(key, it)| Some((key.downcast_ref().ok()?, it))))
}
