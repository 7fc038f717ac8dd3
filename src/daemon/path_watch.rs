//! Notices that a file may have been deleted, replaced or covered by a mount. The kernel says so
//! (inotify(7), proc_pid_mountinfo(5)), so that an idle agent need not wake up to look.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::net::unix::pipe;
use tokio::time::sleep;

/// Where the kernel will not tell.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Lets whoever is deleting or swapping a folder finish.
const SETTLING_TIME: Duration = Duration::from_millis(500);

pub(super) struct PathWatch {
    paths: Vec<PathBuf>,
    // Both are waited on like pipes, for which tokio has a safe way.
    folders: Option<pipe::Receiver>,
    mounts: Option<pipe::Receiver>,
    is_complete: bool,
}

impl PathWatch {
    pub fn new(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let waitable = |fd: OwnedFd| pipe::Receiver::from_owned_fd_unchecked(fd).ok();
        let folders = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC);
        Self {
            paths: paths.into_iter().map(|it| std::path::absolute(&it).unwrap_or(it)).collect(),
            folders: folders.ok().and_then(waitable),
            mounts: File::open("/proc/self/mountinfo").ok().and_then(|it| waitable(it.into())),
            is_complete: false,
        }
    }

    /// Returns once it is worth looking at the files, and soon after the watch has begun.
    pub async fn changed(&mut self) {
        match (&self.folders, &self.mounts) {
            (Some(folders), Some(mounts)) => {
                tokio::select! {
                    _ = folders.readable() => {}
                    _ = mounts.readable() => {}
                    () = sleep(POLL_INTERVAL), if !self.is_complete => {}
                }
                sleep(SETTLING_TIME).await;
                while folders.try_read(&mut [0; 4096]).is_ok_and(|length| length > 0) {}
                // The list of mounts is always readable, and only a change wakes a waiter again.
                let _ = mounts.try_io(|| Err::<(), _>(ErrorKind::WouldBlock.into()));
                // The folders may be new ones by now.
                self.is_complete = self.paths.iter().all(|path| watch(folders, path).is_ok());
            }
            _ => sleep(POLL_INTERVAL).await,
        }
    }
}

/// Watches the entries of the file's folder, and of any folder above that has a link to it. Other
/// folders are watched only for being moved, as they may be busy ones such as `/tmp`.
fn watch(inotify: &pipe::Receiver, file: &Path) -> io::Result<()> {
    let entries = WatchFlags::DELETE | WatchFlags::MOVE;
    for (entry, folder) in file.ancestors().zip(file.ancestors().skip(1)) {
        let mut flags = WatchFlags::MOVE_SELF | WatchFlags::DELETE_SELF | WatchFlags::MASK_ADD;
        flags.set(entries, entry == file || entry.is_symlink());
        inotify::add_watch(inotify, folder, flags)?;
    }
    Ok(())
}
