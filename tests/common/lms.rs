//! The reference server in a folder of its own.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{LMS, Process, TOKEN, USER, overlay};

pub const DISPATCHER: &str = "sip:dispatch@mcptt.example.org";
pub const DISPATCH_TOKEN: &str = "token-of-dispatch";

/// Knows [`USER`], and a [`DISPATCHER`] who may locate anyone.
pub struct Lms {
    pub process: Process,
    /// As in `http://127.0.0.1:40123`.
    pub url: String,
    folder: TempDir,
}

impl Lms {
    /// `keys` adds to the configuration, as in `fetch-history = true`.
    pub fn start(reporting: &Value, keys: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let base = format!(
            "listen = '127.0.0.1:0'
            domain = 'mcptt.example.org'
            reporting = 'reporting.json'
            user = [
                {{ mc-service-ids = [{USER:?}], token-file = 'unit7.token' }},
                {{ mc-service-ids = [{DISPATCHER:?}], token-file = 'dispatch.token', may-locate = ['*'] }},
            ]"
        );
        for (name, content) in [
            ("lms.toml", &*overlay(&base, keys)),
            ("reporting.json", &reporting.to_string()),
            ("unit7.token", TOKEN),
            ("dispatch.token", DISPATCH_TOKEN),
        ] {
            fs::write(folder.path().join(name), content).unwrap();
        }
        let (process, url) = serve(&folder);
        Self { process, url, folder }
    }

    /// Starts it again on the same store and address, once `process` has ended.
    pub fn restart(&mut self) {
        let listen = format!("listen = {:?}", self.address());
        let file = self.path("lms.toml");
        fs::write(&file, overlay(&fs::read_to_string(&file).unwrap(), &listen)).unwrap();
        (self.process, self.url) = serve(&self.folder);
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

fn serve(folder: &TempDir) -> (Process, String) {
    let mut command = Command::new(LMS);
    command.args(["serve", "--config"]).arg(folder.path().join("lms.toml")).env_remove("RUST_LOG");
    let process = Process::spawn(&mut command, &folder.path().join("lms.log"));
    let url = process.wait_for_log("listening on ");
    (process, url)
}
