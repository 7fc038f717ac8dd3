//! The folder of one agent.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{DEADLINE, Finished, LMC, Process, Receiver, finish, overlay, wait_for};

pub const USER: &str = "sip:unit7@mcptt.example.org";
pub const TOKEN: &str = "token-of-unit7";

pub struct Device {
    folder: TempDir,
}

impl Device {
    /// [`USER`] with [`TOKEN`] in the file `token`, a source named `gnss`, and quick retries.
    pub fn new(api_root: &str) -> Self {
        let device = Self { folder: TempDir::new().unwrap() };
        device.write("token", TOKEN);
        device.write(
            "lmc.toml",
            format!(
                "identity.mc-service-ids = [{USER:?}]
                gnss.source = 'gnss'
                server = {{ api-root = {api_root:?}, token-file = 'token', retry-max = '100ms' }}"
            ),
        );
        device
    }

    /// With `[oauth]` in place of the token's file. The grant's own keys are still to be set.
    pub fn with_issuer(api_root: &str, issuer: &str) -> Self {
        let device = Self::new(api_root);
        let keys = fs::read_to_string(device.path("lmc.toml")).unwrap();
        device.write("lmc.toml", keys.replace("token-file = 'token', ", ""));
        device.set(&format!("oauth = {{ token-url = '{issuer}/token', client-id = 'unit7' }}"));
        device
    }

    /// Adds or replaces keys, as in `store.max-reports = 10`.
    pub fn set(&self, keys: &str) {
        self.write("lmc.toml", overlay(&fs::read_to_string(self.path("lmc.toml")).unwrap(), keys));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file in one step, so that a running agent never reads half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path("incoming"), content).unwrap();
        fs::rename(self.path("incoming"), self.path(name)).unwrap();
    }

    /// Makes the source a pty.
    pub fn plug_in(&self) -> Receiver {
        Receiver::at(&self.path("gnss"))
    }

    /// `lmc ARGUMENTS --config lmc.toml`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(LMC);
        command.args(arguments).arg("--config").arg(self.path("lmc.toml"));
        command.env_remove("RUST_LOG").stdin(Stdio::null());
        command
    }

    pub fn lmc(&self, arguments: &[&str]) -> Finished {
        finish(&mut self.command(arguments))
    }

    /// Starts `lmc run`, and waits until it answers.
    #[track_caller]
    pub fn start(&self) -> Process {
        self.start_with(&mut self.command(&["run"]))
    }

    #[track_caller]
    pub fn start_with(&self, command: &mut Command) -> Process {
        let mut agent = Process::spawn(command, &self.path("lmc.log"));
        wait_for("the agent to start", || {
            assert_eq!(agent.child.try_wait().unwrap(), None, "the agent has ended");
            self.try_status()
        });
        agent
    }

    /// Sends a line to the control socket, and reads the answer.
    pub fn control(&self, line: &str) -> io::Result<Value> {
        let mut socket = UnixStream::connect(self.path("lmc.sock"))?;
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.write_all(format!("{line}\n").as_bytes())?;
        let mut answer = String::new();
        BufReader::new(socket).read_line(&mut answer)?;
        Ok(serde_json::from_str(&answer)?)
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.try_status().unwrap()
    }

    /// Waits for a status of which `holds` is true.
    #[track_caller]
    pub fn wait_for(&self, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for("a status", || match self.try_status() {
            Ok(status) if holds(&status) => Ok(status),
            Ok(status) => Err(status.to_string()),
            Err(error) => Err(error.to_string()),
        })
    }

    /// Waits until the agent is on network and has the server's criteria.
    #[track_caller]
    pub fn wait_until_configured(&self) {
        self.wait_for(|status| status["link"] == "on-network" && status["criteria"][0].is_string());
    }

    #[track_caller]
    pub fn event(&self, name: &str) {
        self.lmc(&["event", name]).success();
    }

    fn try_status(&self) -> io::Result<Value> {
        self.control(r#"{"command": "status"}"#)
    }
}
