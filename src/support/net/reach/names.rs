//! Looks names up, and keeps their addresses in a file for a start at which that fails.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use tracing::debug;

use crate::support::file::TextFile;
use crate::support::json;

/// Redirects could otherwise make the file grow without end.
const MAX_SAVED_NAMES: usize = 16;

type Resolver = dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync;
/// By `name:port`.
type Saved = BTreeMap<String, Vec<SocketAddr>>;

/// The default is the system's resolver, with no file.
#[derive(Clone)]
pub(crate) struct Names {
    resolver: Arc<Resolver>,
    file: Option<Arc<SavedFile>>,
}

struct SavedFile {
    path: PathBuf,
    writing: Mutex<()>,
}

impl Default for Names {
    fn default() -> Self {
        Self::resolved_by(|name, port| Ok((name, port).to_socket_addrs()?.collect()))
    }
}

impl Names {
    /// `resolver` may block for as long as it likes.
    pub fn resolved_by(
        resolver: impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static,
    ) -> Self {
        Self { resolver: Arc::new(resolver), file: None }
    }

    /// The caller holds the store's lock, which also guards this file.
    pub fn saved_beside(self, store: &Path) -> Self {
        let path = store.with_added_extension("hosts");
        Self { file: Some(SavedFile { path, writing: Mutex::default() }.into()), ..self }
    }

    /// The addresses that the name had last, in this run or an earlier one.
    pub(super) fn saved(&self, name: &str, port: u16) -> Vec<SocketAddr> {
        let saved = self.file.as_ref().and_then(|file| file.read().remove(&key(name, port)));
        saved.unwrap_or_default()
    }

    /// A look-up cannot be cancelled, so each has a thread that nothing waits for, not even the exit.
    pub(super) fn look_up(
        &self,
        name: &str,
        port: u16,
        answer: impl FnOnce(io::Result<Vec<SocketAddr>>) + Send + 'static,
    ) -> io::Result<()> {
        let (Self { resolver, file }, name) = (self.clone(), name.to_owned());
        let look_up = move || {
            let addresses = match resolver(&name, port) {
                Ok(addresses) if addresses.is_empty() => Err(io::Error::other("no address")),
                found => found,
            };
            let to_save = file.zip(addresses.as_ref().ok().cloned());
            answer(addresses);
            if let Some((file, addresses)) = to_save
                && let Err(error) = file.save(key(&name, port), addresses)
            {
                debug!("cannot save the addresses of {name}: {}: {error}", file.path.display());
            }
        };
        thread::Builder::new().name("look-up".into()).spawn(look_up).map(drop)
    }
}

impl SavedFile {
    /// A damaged file counts as empty, and the next look-up replaces it.
    fn read(&self) -> Saved {
        let file = TextFile::read(&self.path).ok();
        file.and_then(|file| json::decode(file.text.as_bytes()).ok()).unwrap_or_default()
    }

    fn save(&self, key: String, addresses: Vec<SocketAddr>) -> io::Result<()> {
        let _writing = self.writing.lock();
        let mut saved = self.read();
        // A name server that only rotates its answers must not wear the flash.
        if BTreeSet::from_iter(saved.remove(&key).iter().flatten()) == addresses.iter().collect() {
            return Ok(());
        }
        if saved.len() >= MAX_SAVED_NAMES {
            saved.pop_last();
        }
        saved.insert(key, addresses);
        let new = self.path.with_added_extension("new");
        let mut file = fs::File::create(&new)?;
        file.write_all(&json::encode(&saved))?;
        file.sync_all()?;
        fs::rename(new, &self.path)
    }
}

fn key(name: &str, port: u16) -> String {
    format!("{name}:{port}")
}
