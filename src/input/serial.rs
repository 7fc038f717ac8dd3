//! A terminal, as Linux's drivers really behave.
//!
//! Serial port crates read the rate back, and fail if it is not the one that they set. The drivers
//! of USB modems (`option`, `qcserial`) have no rate, and read back 9600 whatever is set.

use std::io;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, ControlModes, InputModes, OptionalActions};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe::{Receiver, Sender};
use tracing::debug;

/// tokio's pipes serve any file that does not block, and need no `unsafe` as its `AsyncFd` does.
pub(super) struct SerialPort {
    input: Receiver,
    output: Sender,
}

impl SerialPort {
    /// Opens it raw, as 8N1 without flow control. Bytes that wait in it are kept.
    pub fn open(path: &Path, baud: u32) -> io::Result<Self> {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let terminal = rustix::fs::open(path, flags, Mode::empty())?;
        let mut settings = termios::tcgetattr(&terminal)?;
        settings.make_raw();
        settings.input_modes -= InputModes::IXOFF | InputModes::IXANY;
        settings.control_modes -= ControlModes::CRTSCTS | ControlModes::CSTOPB;
        settings.control_modes |= ControlModes::CLOCAL | ControlModes::CREAD;
        termios::tcsetattr(&terminal, OptionalActions::Now, &settings)?;
        let output = Sender::from_owned_fd_unchecked(terminal.try_clone()?)?;
        let port = Self { input: Receiver::from_owned_fd_unchecked(terminal)?, output };
        if let Err(error) = port.set_baud(baud) {
            debug!("{} stays at its own rate, and not {baud} baud: {error}", path.display());
        }
        Ok(port)
    }

    /// A driver may keep its own rate, and say nothing.
    pub fn set_baud(&self, baud: u32) -> io::Result<()> {
        let mut settings = termios::tcgetattr(&self.input)?;
        settings.set_speed(baud)?;
        Ok(termios::tcsetattr(&self.input, OptionalActions::Now, &settings)?)
    }

    /// Zero means that it has hung up. Cancelling it loses nothing.
    pub async fn read(&self, chunk: &mut [u8]) -> io::Result<usize> {
        // Unlike a pipe's, a terminal's short read does not show that it is empty.
        loop {
            self.input.readable().await?;
            match self.input.try_read(chunk) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }

    pub async fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.output.write_all(bytes).await
    }
}

/// What `lmc check` can say against the path of a device or a log, without opening it.
pub(super) fn path_warning(key: &str, path: &Path) -> Option<String> {
    let error = rustix::fs::access(path, rustix::fs::Access::READ_OK).err()?;
    let hint = match (error, path.starts_with("/dev")) {
        (rustix::io::Errno::NOENT, true) => "does not exist; is the device plugged in?".into(),
        (rustix::io::Errno::NOENT, false) => "does not exist; is the name right?".into(),
        (rustix::io::Errno::ACCESS, true) => {
            "may not be read by this user; a serial port usually needs the group dialout".into()
        }
        (error, _) => format!("cannot be read: {error}"),
    };
    Some(format!("{key}: {} {hint}", path.display()))
}
