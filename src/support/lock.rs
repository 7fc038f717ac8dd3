//! The lock file that keeps a second process off a store.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Holds the lock for as long as it lives.
pub(crate) struct LockFile {
    _file: File,
}

impl LockFile {
    /// Creates the file if need be. Fails with `WouldBlock` if another holds it.
    pub fn take(path: &Path) -> Result<Self, TryLockError> {
        let file = (OpenOptions::new().append(true).create(true).mode(0o600).open(path))
            // A lock file on a disk that cannot be written still locks.
            .or_else(|error| File::open(path).map_err(|_| error))
            .map_err(TryLockError::Error)?;
        file.try_lock()?;
        Ok(Self { _file: file })
    }
}
