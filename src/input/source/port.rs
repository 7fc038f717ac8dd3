//! Opens a live source, whatever it is, as one kind of byte stream.

use std::collections::VecDeque;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::unix::pipe;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::config::{GnssConfig, Source};
use super::udp::Udp;
use crate::input::recording::Input;
use crate::input::serial::SerialPort;

pub(super) const CHUNK_BYTES: usize = 4096;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Linux's major device numbers for the far end of a pseudo-terminal.
const PTY_MAJORS: std::ops::RangeInclusive<u32> = 136..=143;

pub(super) struct Port {
    stream: Stream,
    /// The path, and what it led to when it was opened.
    node: Option<(PathBuf, Metadata)>,
}

enum Stream {
    Serial(SerialPort),
    Fifo(pipe::Receiver),
    Tcp(TcpStream),
    Udp(Box<Udp>),
    /// What a thread or a task of its own reads, and the rest of the last piece.
    Channel(mpsc::Receiver<io::Result<Vec<u8>>>, VecDeque<u8>),
}

impl Port {
    pub async fn open(config: &GnssConfig, baud: u32) -> io::Result<Self> {
        let stream = match &config.source {
            Source::Path(path) => return Self::open_path(path, baud),
            Source::Stdin => read_on_thread(io::stdin())?,
            Source::Tcp(address) => Stream::Tcp(connect(address).await?),
            Source::Udp(address) => Stream::Udp(Udp::bind(*address, &config.senders).await?.into()),
            #[cfg(feature = "modem-manager")]
            Source::ModemManager => {
                Stream::Channel(crate::input::modem_manager::open_nmea().await?, VecDeque::new())
            }
            Source::Gpsd(address, device) => {
                let mut stream = connect(address).await?;
                stream.write_all(watch(device.as_deref()).as_bytes()).await?;
                Stream::Tcp(stream)
            }
        };
        Ok(Self { stream, node: None })
    }

    fn open_path(path: &Path, baud: u32) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        let stream = if metadata.file_type().is_fifo() {
            // The agent opens a FIFO for writing too, so it sees no end of file when a writer
            // leaves.
            let open = |both| pipe::OpenOptions::new().read_write(both).open_receiver(path);
            Stream::Fifo(open(true).or_else(|_| open(false))?)
        } else if !metadata.file_type().is_char_device() {
            return Err(io::Error::other("it is no device, pipe or regular file"));
        } else {
            match SerialPort::open(path, baud) {
                // The kernel's own GNSS devices are no terminals.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTTY) => {
                    read_on_thread(File::open(path)?)?
                }
                serial => Stream::Serial(serial?),
            }
        };
        Ok(Self { stream, node: Some((path.into(), metadata)) })
    }

    /// Zero is the end of the stream. Cancelling it loses nothing.
    pub async fn read(&mut self, chunk: &mut [u8; CHUNK_BYTES]) -> io::Result<usize> {
        match &mut self.stream {
            Stream::Serial(serial) => serial.read(chunk).await,
            Stream::Fifo(fifo) => fifo.read(chunk).await,
            Stream::Tcp(tcp) => tcp.read(chunk).await,
            Stream::Udp(udp) => udp.read(chunk).await,
            Stream::Channel(pieces, rest) => {
                if rest.is_empty() {
                    *rest = pieces.recv().await.transpose()?.unwrap_or_default().into();
                }
                Read::read(rest, chunk)
            }
        }
    }

    /// For a thread outside the runtime, which reads `head` first and then the rest.
    pub fn into_blocking(self, head: &[u8]) -> Input {
        Box::new(BlockingPort {
            port: self,
            runtime: Handle::current(),
            rest: head.to_vec().into(),
        })
    }

    /// Keeps the bytes that wait to be read.
    pub fn set_baud(&mut self, baud: u32) -> io::Result<()> {
        let Stream::Serial(serial) = &self.stream else { return Ok(()) };
        serial.set_baud(baud)
    }

    /// Whether a wrong baud rate could be why it is silent.
    pub fn has_baud_rate(&self) -> bool {
        matches!(self.stream, Stream::Serial(_)) && self.may_be_stuck()
    }

    /// That it is silent, and why if that is known.
    pub fn describe_silence(&self) -> String {
        let reason = if let Stream::Udp(udp) = &self.stream { udp.ignored() } else { None };
        reason.map_or("is silent".into(), |reason| format!("is silent: {reason}"))
    }

    /// Whether the path now leads elsewhere, as when a simulator has started again.
    pub fn is_replaced(&self) -> bool {
        let identity = |node: &Metadata| (node.dev(), node.ino());
        self.node.as_ref().is_some_and(|(path, opened)| {
            fs::metadata(path).is_ok_and(|now| identity(&now) != identity(opened))
        })
    }

    /// Whether closing it might end its silence. A pty or a pipe would only lose bytes.
    pub fn may_be_stuck(&self) -> bool {
        match (&self.stream, &self.node) {
            (Stream::Serial(_), Some((_, node))) => {
                !PTY_MAJORS.contains(&rustix::fs::major(node.rdev()))
            }
            (stream, _) => matches!(stream, Stream::Tcp(_)),
        }
    }

    /// Whether a silent port is worth checking again: to reopen it, or to name an ignored sender.
    pub fn is_worth_checking(&self) -> bool {
        self.node.is_some() || self.may_be_stuck() || matches!(self.stream, Stream::Udp(_))
    }
}

struct BlockingPort {
    port: Port,
    runtime: Handle,
    rest: VecDeque<u8>,
}

impl Read for BlockingPort {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.rest.is_empty() {
            let mut chunk = [0; CHUNK_BYTES];
            let length = self.runtime.block_on(self.port.read(&mut chunk))?;
            self.rest.extend(&chunk[..length]);
        }
        Read::read(&mut self.rest, buffer)
    }
}

/// The error, and what people usually need to do about it.
pub(super) fn explain(error: &io::Error) -> String {
    let hint = match error.kind() {
        io::ErrorKind::NotFound => "; is the receiver plugged in?",
        io::ErrorKind::PermissionDenied => "; a serial port usually needs the group dialout",
        io::ErrorKind::ResourceBusy => "; if gpsd holds it, use gpsd://localhost",
        io::ErrorKind::AddrInUse => "; another program listens there",
        io::ErrorKind::AddrNotAvailable => "; give an address of this machine, or 0.0.0.0",
        _ => "",
    };
    format!("{error}{hint}")
}

async fn connect(address: &str) -> io::Result<TcpStream> {
    tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await?
}

/// Asks gpsd for NMEA. gpsd passes a receiver's own on, and writes some for a binary receiver.
fn watch(device: Option<&str>) -> String {
    let mut watch = serde_json::json!({"enable": true, "nmea": true});
    if let Some(device) = device {
        watch["device"] = device.into();
    }
    format!("?WATCH={watch};\n")
}

fn read_on_thread(mut input: impl Read + Send + 'static) -> io::Result<Stream> {
    let (sender, chunks) = mpsc::channel(1);
    std::thread::Builder::new().name("gnss".into()).spawn(move || {
        let mut chunk = [0; CHUNK_BYTES];
        loop {
            let bytes = match input.read(&mut chunk) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.map(|length| chunk[..length].to_vec()),
            };
            if sender.blocking_send(bytes).is_err() {
                return;
            }
        }
    })?;
    Ok(Stream::Channel(chunks, VecDeque::new()))
}
