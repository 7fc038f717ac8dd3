//! Which stores a device has. Each destination has its own, and so had each that is configured no more.

use std::path::{Path, PathBuf};

use super::destination::Protocol;
use super::protocols::PROTOCOLS;
use crate::agent::store::Store;
use crate::support::words::count;

pub(crate) struct StoreFile {
    /// The table of the destination that the reports are for.
    pub table: &'static str,
    pub path: PathBuf,
    is_configured: bool,
}

/// Those of the configured protocols, and then any other that exists. `path` is `store.path`.
pub(super) fn find(configured: &[&dyn Protocol], path: &Path) -> Vec<StoreFile> {
    let mut stores: Vec<StoreFile> = Vec::new();
    for (index, protocol) in configured.iter().chain(PROTOCOLS).enumerate() {
        let (path, is_configured) = (protocol.store(path), index < configured.len());
        if (is_configured || path.exists()) && stores.iter().all(|known| known.path != path) {
            stores.push(StoreFile { table: protocol.table(), path, is_configured });
        }
    }
    stores
}

/// Says so if reports lie in a store that no destination uses.
pub(super) fn warning(stores: &[StoreFile]) -> Option<String> {
    stores.iter().filter(|it| !it.is_configured).find_map(|StoreFile { path, .. }| {
        let reports = Store::open_read_only(path).ok()?.total();
        (reports > 0).then(|| {
            format!(
                "{} has {} for a destination that is no longer configured; they stay there until \
                 its table is back, and lmc export prints them",
                path.display(),
                count(reports, "report")
            )
        })
    })
}
