//! TLS settings that follow their files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use rustls::pki_types::UnixTime;
use rustls::time_provider::{DefaultTimeProvider, TimeProvider};
use tracing::{info, warn};

use super::explain::date;
use super::pem::Pem;
use crate::support::file::{FileError, TextFile};
use crate::support::system::Stopwatch;

const WARN_BEFORE_END: Duration = Duration::from_secs(30 * 86_400);
/// A file may be unreadable for a reason that no stamp shows, such as a lack of file descriptors.
const RETRY_AFTER: Duration = Duration::from_secs(30);

type Build<T> = dyn Fn(&Pem, Arc<dyn TimeProvider>) -> Result<Loaded<T>, FileError> + Send + Sync;
/// Differs whenever a file has been written, replaced or made readable.
type Stamp = Option<(u64, u64, i64, i64)>;

pub(super) struct Loaded<T> {
    pub config: Arc<T>,
    /// When this end's own certificate expires.
    pub end: Option<UnixTime>,
}

/// Clones share their settings, and with them the sessions that can be resumed.
pub(crate) struct Reloading<T>(Arc<Shared<T>>);

struct Shared<T> {
    file: TextFile,
    table: String,
    paths: Vec<PathBuf>,
    build: Box<Build<T>>,
    clock: Arc<Clock>,
    state: Mutex<State<T>>,
}

struct State<T> {
    /// The last that could be used. A certificate and its key are not replaced in one instant.
    loaded: Loaded<T>,
    stamps: Vec<Stamp>,
    /// Why the files cannot be used, and how long ago they were tried.
    fault: Option<(String, Stopwatch)>,
}

/// The system's clock, until a better one is given.
#[derive(Debug, Default)]
struct Clock(OnceLock<Arc<dyn TimeProvider>>);

impl TimeProvider for Clock {
    fn current_time(&self) -> Option<UnixTime> {
        self.0.get().map_or(DefaultTimeProvider.current_time(), |clock| clock.current_time())
    }
}

impl<T> Clone for Reloading<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Reloading<T> {
    /// `build` reads `paths`, which the table `table` of `file` names.
    pub(super) fn new(
        file: &TextFile,
        table: &str,
        paths: impl IntoIterator<Item = Option<PathBuf>>,
        build: impl Fn(&Pem, Arc<dyn TimeProvider>) -> Result<Loaded<T>, FileError>
        + Send
        + Sync
        + 'static,
    ) -> Result<Self, FileError> {
        let paths = Vec::from_iter(paths.into_iter().flatten().map(|path| file.resolve(&path)));
        let (stamps, clock) =
            (paths.iter().map(|path| stamp(path)).collect(), Arc::<Clock>::default());
        let loaded = build(&Pem { file, table }, clock.clone())?;
        Ok(Self(Arc::new(Shared {
            file: TextFile { path: file.path.clone(), text: String::new() },
            table: table.into(),
            paths,
            build: Box::new(build),
            clock,
            state: State { loaded, stamps, fault: None }.into(),
        })))
    }

    /// From now on, certificates are judged by this clock.
    pub fn judge_by(&self, clock: Arc<dyn TimeProvider>) {
        self.0.clock.0.get_or_init(|| clock);
    }

    /// The same `Arc` for as long as the files stay the same.
    pub fn current(&self) -> Arc<T> {
        self.refreshed().loaded.config.clone()
    }

    /// What needs attention, with its remedy.
    pub fn problems(&self) -> Vec<String> {
        let fault = self.refreshed().fault.as_ref().map(|(fault, _)| fault.clone());
        fault.into_iter().chain(self.describe_end_within(WARN_BEFORE_END)).collect()
    }

    /// Says so if this end's own certificate has expired.
    pub fn expiry(&self) -> Option<String> {
        self.describe_end_within(Duration::ZERO)
    }

    fn describe_end_within(&self, margin: Duration) -> Option<String> {
        let (end, now) = (self.refreshed().loaded.end?, self.0.clock.current_time()?);
        let verb = if end < now { "expired" } else { "expires" };
        (end.as_secs() < now.as_secs() + margin.as_secs()).then(|| {
            format!(
                "the certificate in {}.cert-file {verb} at {}; replace the file, which needs no restart",
                self.0.table,
                date(end)
            )
        })
    }

    fn refreshed(&self) -> MutexGuard<'_, State<T>> {
        let Shared { file, table, paths, build, clock, state } = &*self.0;
        let mut state = state.lock().unwrap_or_else(PoisonError::into_inner);
        let stamps = Vec::from_iter(paths.iter().map(|path| stamp(path)));
        let is_retry_due = state.fault.as_ref().is_some_and(|(_, it)| it.elapsed() >= RETRY_AFTER);
        if stamps == state.stamps && !is_retry_due {
            return state;
        }
        state.stamps = stamps;
        match build(&Pem { file, table }, clock.clone()) {
            Ok(loaded) => {
                info!("read the files of [{table}] again");
                (state.loaded, state.fault) = (loaded, None);
            }
            Err(FileError { key, reason, .. }) => {
                let fault =
                    format!("the files from before a change are still used: {key}: {reason}");
                if state.fault.as_ref().is_none_or(|(known, _)| *known != fault) {
                    warn!("{fault}");
                }
                state.fault = Some((fault, Stopwatch::start()));
            }
        }
        state
    }
}

fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}
