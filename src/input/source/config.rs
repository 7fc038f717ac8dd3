//! The `[gnss]` table.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};
use toml::Value;
use url::Url;

use crate::input::gpx::TrackSpeed;
use crate::input::log::{LogOptions, LogReader};
use crate::input::nmea::{self, Options};
use crate::input::serial;
use crate::model::Timestamp;
use crate::support::file::{FileError, TextFile};
use crate::support::system;

const GPSD_PORT: u16 = 2947;

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct GnssConfig {
    pub source: Source,
    /// Who may send to a UDP source, besides loopback.
    #[serde(default, deserialize_with = "senders")]
    pub(super) senders: Vec<IpNet>,
    /// `None` searches.
    #[serde(default, deserialize_with = "baud")]
    pub(super) baud: Option<u32>,
    #[serde(default = "real_time", deserialize_with = "speed")]
    speed: f64,
    #[serde(default, rename = "loop")]
    pub(super) is_looped: bool,
    /// Whether a log's fixes get the time at which they are played.
    #[serde(default)]
    pub(super) as_of_now: bool,
    track_speed_kmh: Option<TrackSpeed>,
    #[serde(default, deserialize_with = "nmea::toml_date")]
    not_before: Option<Timestamp>,
    #[serde(default, deserialize_with = "nmea::toml_date")]
    date: Option<Timestamp>,
    #[serde(default)]
    ignore_checksums: bool,
    /// How long a fix counts as fresh.
    #[serde(default = "default_max_age", with = "humantime_serde")]
    pub max_age: Duration,
}

impl GnssConfig {
    pub fn check(&mut self, file: &TextFile) -> Result<(), FileError> {
        if self.max_age.is_zero() {
            return Err(file.fault("gnss.max-age", "must be longer than zero"));
        }
        if !self.senders.is_empty() && !matches!(self.source, Source::Udp(_)) {
            return Err(file.fault("gnss.senders", "is only for a source udp://ADDRESS:PORT"));
        }
        if let Source::Path(path) = &mut self.source {
            *path = file.resolve(path);
            if path.is_dir() {
                return Err(file.fault("gnss.source", format!("{} is a directory", path.display())));
            }
        }
        Ok(())
    }

    /// What is allowed, and probably a mistake.
    pub fn warning(&self) -> Option<String> {
        match &self.source {
            Source::Path(path) if path.is_file() => {
                let checked = LogReader::open(path, self.log_options()).and_then(LogReader::check);
                checked.err().map(|error| format!("gnss.source: {error}"))
            }
            Source::Path(path) => serial::path_warning("gnss.source", path)
                .map(|warning| address_warning(path).unwrap_or(warning)),
            Source::Udp(address) if !address.ip().is_loopback() && self.senders.is_empty() => {
                Some(format!(
                    "gnss.source: {} hears only this machine, until gnss.senders names others",
                    self.source
                ))
            }
            Source::Tcp(address) if address.ends_with(&format!(":{GPSD_PORT}")) => Some(format!(
                "gnss.source: {} is gpsd's port, which is silent unless asked; write gpsd://{address}",
                self.source
            )),
            _ => None,
        }
    }

    /// How many times faster than it was recorded a log plays; infinite for `max`.
    pub fn speed(&self) -> f64 {
        self.speed
    }

    pub(super) fn options(&self) -> Options {
        let Self { date, not_before, ignore_checksums, .. } = *self;
        Options { date, not_before, ignore_checksums }
    }

    pub(super) fn log_options(&self) -> LogOptions {
        // As of now, a log needs no date of its own.
        let date = self.date.or_else(|| self.as_of_now.then(system::time));
        LogOptions { nmea: Options { date, ..self.options() }, track_speed: self.track_speed_kmh }
    }
}

/// For an address that lacks its scheme, and so was taken for a path.
fn address_warning(path: &Path) -> Option<String> {
    let name = path.file_name()?.to_str().filter(|_| !path.starts_with("/dev"))?;
    let meant = match name.rsplit_once(':').map(|(_, port)| port.parse()) {
        Some(Ok(GPSD_PORT)) => format!("for gpsd, write gpsd://{name}"),
        Some(Ok(_)) => format!("for an address, write tcp://{name} or udp://{name}"),
        _ if matches!(name, "gpsd" | "localhost") => "for gpsd, write gpsd://localhost".into(),
        _ => return None,
    };
    Some(format!("gnss.source: {name} is taken for a file, and there is none; {meant}"))
}

/// Where a receiver's bytes come from.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Source {
    Stdin,
    /// What a path is shows only when it is opened.
    Path(PathBuf),
    /// `host:port`.
    Tcp(String),
    /// `host:port`, and the one device to watch.
    Gpsd(String, Option<String>),
    /// Where to listen.
    Udp(SocketAddr),
    #[cfg(feature = "modem-manager")]
    ModemManager,
}

impl TryFrom<String> for Source {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const FORMS: &str = "give a path, \"-\", tcp://host:port, gpsd://host:port, \
                             udp://address:port or \"modem-manager\"";
        match text.trim() {
            "" => return Err(format!("is empty; {FORMS}")),
            "-" => return Ok(Self::Stdin),
            #[cfg(feature = "modem-manager")]
            "modem-manager" => return Ok(Self::ModemManager),
            #[cfg(not(feature = "modem-manager"))]
            "modem-manager" => return Err(crate::input::NO_MODEM_MANAGER.into()),
            path if !path.contains("://") => return Ok(Self::Path(path.into())),
            _ => {}
        }
        let url = Url::parse(&text).map_err(|error| format!("{error}; {FORMS}"))?;
        let host = url.host_str().ok_or(format!("has no host; {FORMS}"))?;
        match (url.scheme(), url.port()) {
            ("tcp", Some(port)) => Ok(Self::Tcp(format!("{host}:{port}"))),
            ("udp", Some(port @ 1..)) => Ok(Self::Udp((own_address(host)?, port).into())),
            ("tcp" | "udp", _) => Err(format!("has no port; {FORMS}")),
            ("gpsd", port) => {
                let device = (url.path().len() > 1).then(|| url.path().to_owned());
                Ok(Self::Gpsd(format!("{host}:{}", port.unwrap_or(GPSD_PORT)), device))
            }
            (scheme, _) => Err(format!("{scheme}:// is no source; {FORMS}")),
        }
    }
}

fn own_address(host: &str) -> Result<IpAddr, String> {
    if host == "localhost" {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    host.trim_matches(['[', ']']).parse().map_err(|_| {
        format!("{host} is no IP address; give one of this machine's to listen on, or 0.0.0.0")
    })
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("standard input"),
            Self::Path(path) => path.display().fmt(f),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Udp(address) => write!(f, "udp://{address}"),
            #[cfg(feature = "modem-manager")]
            Self::ModemManager => f.write_str("modem-manager"),
            Self::Gpsd(address, device) => {
                write!(f, "gpsd://{address}{}", device.as_deref().unwrap_or_default())
            }
        }
    }
}

fn real_time() -> f64 {
    1.0
}

fn default_max_age() -> Duration {
    Duration::from_secs(5)
}

fn baud<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u32>, D::Error> {
    let rate = match Value::deserialize(deserializer)? {
        Value::String(text) if text == "auto" => return Ok(None),
        Value::String(text) => text.parse().ok(),
        value => value.as_integer().and_then(|rate| rate.try_into().ok()),
    };
    let rate = rate.filter(|&rate| rate > 0);
    rate.map(Some).ok_or(de::Error::custom("must be a baud rate such as 9600, or \"auto\""))
}

fn senders<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let network = |text: &String| {
        let address = || text.parse::<IpAddr>().map(|address| address.to_canonical().into());
        text.parse().or_else(|_| address()).map_err(|_| {
            de::Error::custom(format!(
                "{text:?} is no IP address, nor a network such as 192.0.2.0/24"
            ))
        })
    };
    Vec::deserialize(deserializer)?.iter().map(network).collect()
}

fn speed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let speed = match Value::deserialize(deserializer)? {
        Value::String(text) if text == "max" => Some(f64::INFINITY),
        Value::String(text) => text.parse().ok(),
        Value::Integer(speed) => Some(speed as f64),
        value => value.as_float(),
    };
    let speed = speed.filter(|&speed| speed > 0.0);
    speed.ok_or(de::Error::custom("must be a number above 0, or \"max\""))
}
