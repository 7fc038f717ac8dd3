//! The socket's file and its folder.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use tokio::net::UnixListener;
use tracing::{debug, warn};

/// A socket's address holds no longer path.
const MAX_PATH_BYTES: usize = 107;

/// The listening end. Dropping it removes the socket's file.
pub(super) struct Socket {
    pub listener: UnixListener,
    path: PathBuf,
    inode: Option<(u64, u64)>,
}

impl Socket {
    pub fn bind(path: &Path) -> io::Result<Self> {
        if let Some(folder) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        if let Ok(file) = fs::symlink_metadata(path) {
            if !file.file_type().is_socket() {
                return Err(io::Error::other("a file that is no socket has this name"));
            }
            match connect(path) {
                Ok(_) => return Err(io::Error::other("another agent is listening there")),
                // Left by an agent that was killed.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                Err(error) => return Err(error),
            }
        }
        let listener = with_short_name(path, |name| UnixListener::bind(name))?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        Ok(Self { listener, path: path.into(), inode: inode(path) })
    }

    /// For a name that has been the agent's. A file that has taken the place of the socket or of
    /// its folder is moved aside.
    pub fn bind_again(path: &Path) -> io::Result<Self> {
        let folder = path.parent().filter(|folder| folder.exists() && !folder.is_dir());
        let is_other_file = fs::symlink_metadata(path).is_ok_and(|it| !it.file_type().is_socket());
        if let Some(obstacle) = folder.or(is_other_file.then_some(path)) {
            let aside = obstacle.with_added_extension("replaced");
            fs::rename(obstacle, &aside)?;
            warn!("a file was in the control socket's way, and is now {}", aside.display());
        }
        Self::bind(path)
    }

    pub fn is_in_place(&self) -> bool {
        inode(&self.path) == self.inode
    }

    /// The connections that wait to be accepted, whether or not tokio has heard of them yet.
    pub fn waiting(&self) -> impl Iterator<Item = tokio::net::UnixStream> {
        let flags = rustix::net::SocketFlags::NONBLOCK | rustix::net::SocketFlags::CLOEXEC;
        std::iter::from_fn(move || rustix::net::accept_with(&self.listener, flags).ok())
            .filter_map(|socket| tokio::net::UnixStream::from_std(socket.into()).ok())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.is_in_place()
            && let Err(error) = fs::remove_file(&self.path)
        {
            debug!("cannot remove {}: {error}", self.path.display());
        }
    }
}

fn inode(path: &Path) -> Option<(u64, u64)> {
    fs::symlink_metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

pub(super) fn connect(path: &Path) -> io::Result<UnixStream> {
    with_short_name(path, |name| UnixStream::connect(name))
}

/// A path that is too long for a socket's address is reached through its open folder.
fn with_short_name<T>(path: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > MAX_PATH_BYTES => {
            let folder = File::open(folder)?;
            open(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => open(path),
    }
}
