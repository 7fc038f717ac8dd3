//! The `[modem]` table.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::input::serial;
use crate::support::file::{FileError, TextFile};

const DEFAULT_BAUD: u32 = 115_200;
const DEFAULT_POLL: Duration = Duration::from_secs(30);
const MIN_POLL: Duration = Duration::from_millis(100);
const MAX_INIT_COMMANDS: usize = 32;
const MAX_COMMAND_BYTES: usize = 256;

/// As it is written.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct ModemTable {
    #[serde(alias = "device", alias = "source")]
    port: Option<PathBuf>,
    #[serde(default)]
    modem_manager: bool,
    baud: Option<u32>,
    init: Option<Vec<String>>,
    #[serde(default, with = "humantime_serde")]
    poll: Option<Duration>,
}

#[derive(Debug, Clone)]
pub(crate) struct ModemConfig {
    pub(super) access: Access,
    /// How often to ask, in case the modem was reset or sends its news to another port.
    pub(super) poll: Duration,
}

#[derive(Debug, Clone)]
pub(super) enum Access {
    Port(AtPort),
    #[cfg(feature = "modem-manager")]
    ModemManager,
}

#[derive(Debug, Clone)]
pub(super) struct AtPort {
    pub path: PathBuf,
    pub baud: u32,
    pub init: Vec<String>,
}

impl ModemTable {
    pub fn check(&self, file: &TextFile) -> Result<ModemConfig, FileError> {
        let poll = self.poll.unwrap_or(DEFAULT_POLL);
        if poll < MIN_POLL {
            return Err(file.fault("modem.poll", format!("must be at least {MIN_POLL:?}")));
        }
        let access = if self.modem_manager { self.managed(file) } else { self.at_port(file) }?;
        Ok(ModemConfig { access, poll })
    }

    fn managed(&self, file: &TextFile) -> Result<Access, FileError> {
        let keys = [
            ("modem.port", self.port.is_some()),
            ("modem.baud", self.baud.is_some()),
            ("modem.init", self.init.as_ref().is_some_and(|init| !init.is_empty())),
        ];
        if let Some((key, _)) = keys.into_iter().find(|(_, is_given)| *is_given) {
            let why = "is for an AT port, and with modem-manager = true the agent opens none";
            return Err(file.fault(key, why));
        }
        #[cfg(feature = "modem-manager")]
        return Ok(Access::ModemManager);
        #[cfg(not(feature = "modem-manager"))]
        Err(file.fault("modem.modem-manager", crate::input::NO_MODEM_MANAGER))
    }

    fn at_port(&self, file: &TextFile) -> Result<Access, FileError> {
        const GIVE: &str = "give the path of the AT port, or set modem-manager = true";
        let path = match &self.port {
            None => return Err(file.fault("modem", format!("has no port; {GIVE}"))),
            Some(path) if path.as_os_str().is_empty() => {
                return Err(file.fault("modem.port", format!("is empty; {GIVE}")));
            }
            Some(path) => file.resolve(path),
        };
        if self.baud == Some(0) {
            return Err(file.fault("modem.baud", "must be a baud rate such as 115200"));
        }
        let init: Vec<String> = self.init.iter().flatten().map(|it| it.trim().into()).collect();
        if init.len() > MAX_INIT_COMMANDS {
            let why = format!("has more than {MAX_INIT_COMMANDS} commands");
            return Err(file.fault("modem.init", why));
        }
        if let Some(index) = init.iter().position(|command| !is_command(command)) {
            let why = format!(
                "command {} is not one line of up to {MAX_COMMAND_BYTES} ASCII characters that \
                 starts with AT, such as \"AT+QGPS=1\"",
                index + 1
            );
            return Err(file.fault("modem.init", why));
        }
        Ok(Access::Port(AtPort { path, baud: self.baud.unwrap_or(DEFAULT_BAUD), init }))
    }
}

fn is_command(text: &str) -> bool {
    text.get(..2).is_some_and(|prefix| prefix.eq_ignore_ascii_case("AT"))
        && text.len() <= MAX_COMMAND_BYTES
        && text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}

impl ModemConfig {
    /// What is allowed, and probably a mistake.
    pub fn warning(&self) -> Option<String> {
        match &self.access {
            Access::Port(port) if port.path.ends_with("modem-manager") => {
                Some("modem.port: for ModemManager, write modem-manager = true instead".into())
            }
            Access::Port(port) => serial::path_warning("modem.port", &port.path),
            #[cfg(feature = "modem-manager")]
            Access::ModemManager => None,
        }
    }
}

impl fmt::Display for ModemConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.access {
            Access::Port(port) => write!(f, "the modem at {}", port.path.display()),
            #[cfg(feature = "modem-manager")]
            Access::ModemManager => f.write_str("the modem of ModemManager"),
        }
    }
}
