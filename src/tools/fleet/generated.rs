//! The files that a fleet and a matching `lms` need.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use super::configs::NUMBER;
use crate::input::gpx::TrackSpeed;
use crate::support::system;

pub(crate) const AGENTS: &str = "lmc.toml";
pub(crate) const SERVER: &str = "lms.toml";

const FIXED_FILES: [(&str, &str); 2] = [
    ("drive.nmea", include_str!("../../../config/demo/drive.nmea")),
    ("reporting.json", include_str!("../../../config/reporting.json")),
];
const NO_CALLBACKS: &str = "\n[callback]\nenabled = false   # the devices poll, as behind NAT\n";
const UNIT: &str = r#"
[[user]]
mc-service-ids = ["sip:unit{n}@fleet.example.org"]
token-file = "tokens/{n}.token"
groups = ["sip:all@fleet.example.org"]
"#;

/// Fills a folder that is new or empty. `log` is absolute; without one, the drive is synthetic.
pub(crate) fn write(
    folder: &Path,
    devices: u32,
    server: SocketAddr,
    log: Option<&Path>,
    track_speed: Option<TrackSpeed>,
    has_callbacks: bool,
) -> io::Result<()> {
    if fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(io::Error::other("it is not empty"));
    }
    fs::create_dir_all(folder)?;
    DirBuilder::new().mode(0o700).create(folder.join("tokens"))?;
    write_token(folder, "dispatch")?;
    let address = server.to_string();
    let mut users = include_str!("lms.toml").replace("{server}", &address);
    for number in (1..=devices).map(|number| number.to_string()) {
        write_token(folder, &number)?;
        users += &UNIT.replace(NUMBER, &number);
    }
    let log = log.map_or(FIXED_FILES[0].0.into(), Path::to_string_lossy);
    let source = toml::Value::from(&*log).to_string();
    let mut agents = include_str!("lmc.toml").replace("{server}", &address);
    if let Some(speed) = track_speed {
        agents =
            agents.replace("[gnss]\n", &format!("[gnss]\ntrack-speed-kmh = {}\n", speed.kmh()));
    }
    let agents =
        agents.replace("\"{log}\"", &source) + if has_callbacks { "" } else { NO_CALLBACKS };
    let mut files = FIXED_FILES.into_iter().chain([(SERVER, &*users), (AGENTS, &*agents)]);
    files.try_for_each(|(name, text)| fs::write(folder.join(name), text))
}

fn write_token(folder: &Path, name: &str) -> io::Result<()> {
    let path = folder.join(format!("tokens/{name}.token"));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    writeln!(file, "{:032x}", u128::from_le_bytes(system::entropy()))
}
