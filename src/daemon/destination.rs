//! What the rest of the program asks of a protocol, and of a destination that is configured for one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::endpoint::{BoxFuture, Endpoint, StartError};
use super::snapshot::Snapshot;
use super::tls_clock::TlsClock;
use super::token::OAuthKeys;
use crate::agent::Now;
use crate::protocol::{Fallback, FallbackError};
use crate::support::file::{FileError, TextFile};

/// What a probe found of one part, in plain words.
pub(super) type Found = Result<String, String>;

/// A metric's name without `lmc_`, its help text, and its value if it has one just now.
pub(super) type Gauge = (&'static str, &'static str, Option<f64>);

pub(crate) trait Protocol {
    /// The name that messages use.
    fn name(&self) -> &'static str;

    /// The table that configures a destination. The status of a second destination has this name too.
    fn table(&self) -> &'static str;

    /// Further tables, and dotted keys of the common tables, that no other protocol uses.
    fn other_keys(&self) -> &'static [&'static str] {
        &[]
    }

    /// A device has at most one MC server, which needs `[identity]` and may use `[oauth]`. Any other
    /// destination can be beside it.
    fn is_mc_server(&self) -> bool {
        true
    }

    /// The destination's store, given `store.path`. Destinations that run together need one each.
    fn store(&self, configured: &Path) -> PathBuf {
        configured.into()
    }

    /// Finds unknown keys and wrong types in the protocol's tables, and opens no file that they name.
    fn check_syntax(&self, file: &TextFile) -> Result<(), FileError>;

    /// Checks the protocol's tables, and the files that they name.
    fn load(&self, file: &TextFile, common: &Common) -> Result<Box<dyn Destination>, FileError>;

    /// The lines of `lmc status` for the details that this protocol's endpoint adds to a snapshot.
    /// A snapshot from another protocol's endpoint gives none.
    fn status_lines(&self, _: &Snapshot) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// What whoever raises an emergency alert must be told about the snapshot's destination.
    fn alert_warning(&self, _: &Snapshot) -> Option<&'static str> {
        None
    }

    /// The metrics for the same details.
    fn gauges(&self, _: &Snapshot) -> Vec<Gauge> {
        Vec::new()
    }
}

/// A server to report to, with settings that have passed every check.
pub(crate) trait Destination: Send {
    /// The [`Protocol::table`] that configured the destination.
    fn table(&self) -> &'static str;

    /// The server, as the configuration names it.
    fn describe(&self) -> String;

    /// What is valid in the configuration, and yet may not be what its writer meant.
    fn warning(&self) -> Option<&'static str> {
        None
    }

    /// Opens the store, and whatever the protocol listens on. Nothing here may wait for the
    /// network, since the other destinations would wait too.
    fn open(
        self: Box<Self>,
        now: Now,
        tls_clock: &Arc<TlsClock>,
    ) -> Result<Box<dyn Endpoint>, StartError>;

    /// Tries the server once, and changes nothing there.
    fn probe(
        self: Box<Self>,
        tls_clock: Arc<TlsClock>,
        is_agent_running: bool,
    ) -> BoxFuture<'static, Found>;

    /// Makes the endpoint keep notices and receipts, and skip syncs: real devices each have a disk,
    /// and a fleet has only one.
    #[cfg(feature = "tools")]
    fn join_fleet(&mut self, file: &TextFile) -> Result<FleetMember, FileError>;
}

/// What a fleet must know of a device's destination.
#[cfg(feature = "tools")]
pub(crate) struct FleetMember {
    pub store: PathBuf,
    /// Whether the device listens for the server, which takes more open files.
    pub listens: bool,
    /// If not, there is no use in waiting for stored reports to be acknowledged.
    pub hands_over_history: bool,
}

/// The keys of the tables that are not one protocol's. All but `oauth` have been checked.
pub(crate) struct Common<'a> {
    pub(super) mc_service_ids: &'a [String],
    pub(super) groups: &'a [String],
    pub(super) ue_label: Option<&'a str>,
    pub(super) store: PathBuf,
    pub(super) max_reports: u64,
    pub(super) max_page_reports: Option<usize>,
    pub(super) sync_within: Duration,
    pub(super) max_fix_age: Duration,
    pub(super) fallback: Option<Fallback>,
    pub(super) oauth: Option<&'a OAuthKeys>,
}

/// Reads the triggers in the file that `key` names.
pub(super) fn reporting_file(
    file: &TextFile,
    key: &str,
    path: &Path,
) -> Result<Fallback, FileError> {
    let json = TextFile::read(&file.resolve(path)).map_err(|error| file.fault(key, error))?;
    json.text.parse().map_err(|FallbackError(invalid)| {
        let fault = invalid.in_file(&json);
        // A fault of the whole document is at its start.
        FileError { line: fault.line.or(Some(1)), ..fault }
    })
}

/// Checks a `timeout` or a `retry-max`.
pub(super) fn wait(
    file: &TextFile,
    key: &str,
    value: Option<Duration>,
    default: Duration,
) -> Result<Duration, FileError> {
    crate::agent::Settings::check_wait(value.unwrap_or(default)).map_err(|why| file.fault(key, why))
}
