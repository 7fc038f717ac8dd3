//! Standard error for a process that must not wait for whoever reads it.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::support::words::count;

/// A pipe that has room at all takes this much without waiting (`PIPE_BUF`).
const MAX_LINE_BYTES: usize = 4096;
/// How long to wait for a slow reader, while an alert may wait too. After a line is dropped, there
/// is no wait until one is written.
const MAX_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// Each write is one line of the log. A line that finds no room is dropped and counted.
pub(super) struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut stderr = io::stderr().lock();
        let dropped = DROPPED_LINES.load(Ordering::Relaxed);
        let wait = if dropped == 0 { MAX_WAIT } else { Timespec::default() };
        if poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], Some(&wait)) == Ok(0) {
            DROPPED_LINES.store(dropped + 1, Ordering::Relaxed);
            return Ok(line.len());
        }
        DROPPED_LINES.store(0, Ordering::Relaxed);
        let mut text = match dropped {
            0 => Vec::new(),
            _ => format!("this log dropped {}, as nobody read it\n", count(dropped, "line")).into(),
        };
        text.extend(line);
        if text.len() > MAX_LINE_BYTES {
            text.splice(MAX_LINE_BYTES - 4.., *b"...\n");
        }
        stderr.write_all(&text).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
