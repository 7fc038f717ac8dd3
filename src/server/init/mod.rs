//! `lms init`: everything that a server and its first device need, in a new folder.

mod certificates;

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use certificates::Certificates;
use rustls::pki_types::DnsName;
use url::{Host, Url};

use crate::support::limits::MAX_ID_BYTES;
use crate::support::system;

const DISPATCHER: &str = "sip:dispatch@mcptt.example.org";
const DEVICE_FOLDER: &str = "device";
const REPORTING: &str = include_str!("../../../config/reporting.json");
const SECRET: u32 = 0o600;
const PUBLIC: u32 = 0o644;

pub(crate) struct Plan {
    /// At least one. The device calls the first, and the certificate names all.
    pub hosts: Vec<Host>,
    pub port: u16,
    pub device_id: String,
}

/// Reads a DNS name or an IP address.
pub(crate) fn host(text: &str) -> Result<Host, String> {
    let host = match text.parse() {
        Ok(address) => Ok(Host::Ipv6(address)),
        Err(_) => Host::parse(text.strip_suffix('.').unwrap_or(text)),
    };
    let is_callable = |host: &Host| match host {
        Host::Domain(name) => DnsName::try_from(name.as_str()).is_ok(),
        // A URL may write 10.0.0.1 as 10.1, but here that is a slip.
        Host::Ipv4(address) => !address.is_unspecified() && address.to_string() == text,
        Host::Ipv6(address) => !address.is_unspecified(),
    };
    host.ok().filter(is_callable).ok_or_else(|| {
        "must be the DNS name or IP address that devices call, with no scheme, port or path".into()
    })
}

/// Reads the first device's MC service ID.
pub(crate) fn device_id(text: &str) -> Result<String, String> {
    if text.len() > MAX_ID_BYTES || text.contains(char::is_whitespace) || Url::parse(text).is_err()
    {
        Err("must be a URI such as sip:unit7@mcptt.example.org".into())
    } else if text == DISPATCHER {
        Err("is the dispatcher's id".into())
    } else {
        Ok(text.into())
    }
}

impl Plan {
    pub fn api_root(&self) -> String {
        format!("https://{}:{}", self.hosts[0], self.port)
    }

    /// Fills a folder that is new or empty. After a failure it is empty again.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        let files = self.files().map_err(io::Error::other)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        if fs::read_dir(folder)?.next().is_some() {
            let reason = "is not empty, and nothing is ever overwritten; name a new folder";
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, reason));
        }
        DirBuilder::new().mode(0o700).create(folder.join(DEVICE_FOLDER))?;
        let mut created = Vec::new();
        let written = files.iter().try_for_each(|(name, mode, text)| {
            let path = folder.join(name);
            let mut file =
                OpenOptions::new().write(true).create_new(true).mode(*mode).open(&path)?;
            created.push(path);
            file.write_all(text.as_bytes())
        });
        if written.is_err() {
            created.iter().for_each(|path| drop(fs::remove_file(path)));
            let _ = fs::remove_dir(folder.join(DEVICE_FOLDER));
        }
        written
    }

    fn files(&self) -> Result<Vec<(&'static str, u32, String)>, rcgen::Error> {
        let Certificates { authority, authority_key, server, server_key } =
            Certificates::new(&self.hosts, system::time())?;
        let fill = |template: &str| {
            template
                .replace("{listen}", &self.listen().to_string())
                .replace("{api-root}", &self.api_root())
                .replace("{dispatcher}", DISPATCHER)
                .replace("\"{device}\"", &toml::Value::from(&*self.device_id).to_string())
        };
        let device_token = token();
        Ok(vec![
            ("lms.toml", PUBLIC, fill(include_str!("lms.toml"))),
            ("reporting.json", PUBLIC, REPORTING.into()),
            ("ca.pem", PUBLIC, authority.clone()),
            ("ca.key", SECRET, authority_key),
            ("lms.pem", PUBLIC, server),
            ("lms.key", SECRET, server_key),
            ("dispatch.token", SECRET, token()),
            ("device.token", SECRET, device_token.clone()),
            ("device/lmc.toml", PUBLIC, fill(include_str!("lmc.toml"))),
            ("device/reporting.json", PUBLIC, REPORTING.into()),
            ("device/ca.pem", PUBLIC, authority),
            ("device/token", SECRET, device_token),
        ])
    }

    /// No wider than the hosts call for. An IPv6 socket takes IPv4 too, but not every machine has one.
    fn listen(&self) -> SocketAddr {
        let address: IpAddr = match &self.hosts[..] {
            [Host::Domain(name)] if name == "localhost" => Ipv4Addr::LOCALHOST.into(),
            [Host::Ipv4(Ipv4Addr::LOCALHOST)] => Ipv4Addr::LOCALHOST.into(),
            hosts if hosts.iter().any(|host| matches!(host, Host::Ipv6(_))) => {
                Ipv6Addr::UNSPECIFIED.into()
            }
            _ => Ipv4Addr::UNSPECIFIED.into(),
        };
        SocketAddr::new(address, self.port)
    }
}

/// 128 bits in 22 characters, since every call over a paid link carries them.
fn token() -> String {
    URL_SAFE_NO_PAD.encode(system::entropy::<16>()) + "\n"
}
