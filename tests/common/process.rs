//! A child process that never outlives its test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};

use super::wait_for;

pub const LMC: &str = env!("CARGO_BIN_EXE_lmc");
pub const LMS: &str = env!("CARGO_BIN_EXE_lms");

/// Killed when dropped. A failing test prints the end of its log.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    /// Standard error goes to a new file at `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let child = command.stderr(File::create(log).unwrap()).spawn().unwrap();
        Self { child, log: log.into() }
    }

    /// For a child whose standard error goes elsewhere.
    pub fn adopt(child: Child) -> Self {
        Self { child, log: PathBuf::new() }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits for a line with these words, and gives the rest of it.
    #[track_caller]
    pub fn wait_for_log(&self, words: &str) -> String {
        wait_for(&format!("{words:?} in the log"), || {
            let log = self.log();
            let rest = log.split_once(words).and_then(|(_, rest)| rest.split_once('\n'));
            rest.map(|(rest, _)| rest.to_owned()).ok_or("it is not there")
        })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// SIGTERM, which must end it with exit 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait().code(), Some(0));
    }

    /// SIGKILL, which must find it running.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        assert_eq!(self.wait().code(), None, "it had ended by itself");
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().unwrap().ok_or("it runs on"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- {}\n{end}", self.log.display());
        }
    }
}

/// What a short command left behind.
#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn finish(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished {
        code: output.status.code(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

impl Finished {
    /// Standard output, after exit 0.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    /// Standard error, after this exit code and no result.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        assert_eq!((self.code, &*self.stdout), (Some(code), ""), "{self:?}");
        self.stderr
    }
}
