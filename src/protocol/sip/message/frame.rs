//! Where a message begins and ends, in a stream and in a datagram (RFC 3261 clause 18.3).

use super::{Fault, MAX_BODY_BYTES, MAX_HEAD_BYTES, Message};

/// A body that is too large is read past, to keep the connection. This is the longest such body.
const MAX_SKIPPED_BYTES: u64 = 16 << 20;
const LARGE_HEAD: Fault = Fault(513, "the headers are larger than 16 KiB");
const LARGE_BODY: Fault = Fault(413, "the body is larger than 64 KiB");

#[derive(Debug)]
pub(crate) enum Frame {
    /// Line ends between messages, such as the answer to a ping (RFC 5626 clause 3.5.1).
    KeepAlive,
    Message(Message),
    /// Nobody can tell where the next message begins, so the connection is of no more use.
    End,
}

/// Cuts a stream into frames, and buffers one message at most.
pub(crate) enum Framer {
    Head(Vec<u8>),
    Body { message: Box<Message>, length: usize },
    Skipping { bytes: usize },
    Ended,
}

impl Default for Framer {
    fn default() -> Self {
        Self::Head(Vec::new())
    }
}

impl Framer {
    /// Takes the next bytes of a stream, and gives what they complete.
    pub fn push(&mut self, mut bytes: &[u8]) -> Vec<Frame> {
        let mut frames = Vec::new();
        while !bytes.is_empty() {
            let used;
            (*self, used) = std::mem::take(self).step(bytes, &mut frames);
            bytes = &bytes[used..];
        }
        frames
    }

    /// Gives the next state, and how many of the bytes it has used.
    fn step(self, bytes: &[u8], frames: &mut Vec<Frame>) -> (Self, usize) {
        match self {
            Self::Head(head) if head.is_empty() && line_ends(bytes) > 0 => {
                frames.push(Frame::KeepAlive);
                (Self::default(), line_ends(bytes))
            }
            Self::Head(mut head) => {
                let line = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |end| end + 1);
                let used = line.min(MAX_HEAD_BYTES - head.len());
                head.extend_from_slice(&bytes[..used]);
                let next = if head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n") {
                    Self::after_head(Message::from_head(&head), frames)
                } else if head.len() == MAX_HEAD_BYTES {
                    Self::end(with_large_head(&head), frames)
                } else {
                    Self::Head(head)
                };
                (next, used)
            }
            Self::Body { mut message, length } => {
                let used = bytes.len().min(length - message.body.len());
                message.body.extend_from_slice(&bytes[..used]);
                (Self::with_body(message, length, frames), used)
            }
            Self::Skipping { bytes: left } if left > bytes.len() => {
                (Self::Skipping { bytes: left - bytes.len() }, bytes.len())
            }
            Self::Skipping { bytes: left } => (Self::default(), left),
            Self::Ended => (Self::Ended, bytes.len()),
        }
    }

    fn after_head(message: Message, frames: &mut Vec<Frame>) -> Self {
        match message.content_length() {
            Err(fault) => Self::end(message.with_fault(fault), frames),
            Ok(None) if message.header("Content-Type").is_some() => {
                Self::end(message.with_fault(Fault(400, "Content-Length is missing")), frames)
            }
            Ok(Some(length)) if length > MAX_SKIPPED_BYTES => {
                Self::end(message.with_fault(LARGE_BODY), frames)
            }
            Ok(Some(length)) if length > MAX_BODY_BYTES as u64 => {
                frames.push(Frame::Message(message.with_fault(LARGE_BODY)));
                Self::Skipping { bytes: length as usize }
            }
            Ok(length) => Self::with_body(message.into(), length.unwrap_or(0) as usize, frames),
        }
    }

    fn with_body(message: Box<Message>, length: usize, frames: &mut Vec<Frame>) -> Self {
        if message.body.len() < length {
            return Self::Body { message, length };
        }
        frames.push(Frame::Message(*message));
        Self::default()
    }

    fn end(last: Message, frames: &mut Vec<Frame>) -> Self {
        frames.extend([Frame::Message(last), Frame::End]);
        Self::Ended
    }
}

/// Reads one datagram.
pub(crate) fn datagram(bytes: &[u8]) -> Frame {
    let bytes = &bytes[line_ends(bytes)..];
    if bytes.is_empty() {
        return Frame::KeepAlive;
    }
    let (head, body) = split_head(bytes).unwrap_or((bytes, &[]));
    if head.len() > MAX_HEAD_BYTES {
        return Frame::Message(with_large_head(&head[..MAX_HEAD_BYTES]));
    }
    let message = Message::from_head(head);
    let length = message.content_length().map(|length| length.unwrap_or(body.len() as u64));
    Frame::Message(match length {
        Err(fault) => message.with_fault(fault),
        Ok(length) if length > MAX_BODY_BYTES as u64 => message.with_fault(LARGE_BODY),
        Ok(length) => match body.get(..length as usize) {
            Some(body) => Message { body: body.into(), ..message },
            None => message.with_fault(Fault(400, "the body is shorter than Content-Length")),
        },
    })
}

/// Splits after the first empty line, if there is one.
pub(super) fn split_head(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut end = 0;
    let is_found = bytes.split_inclusive(|byte| *byte == b'\n').any(|line| {
        end += line.len();
        matches!(line, b"\r\n" | b"\n")
    });
    is_found.then(|| bytes.split_at(end))
}

/// Keeps the complete lines of a head that is too large, as they may be enough to write a refusal.
fn with_large_head(head: &[u8]) -> Message {
    let whole = memchr::memrchr(b'\n', head).unwrap_or(0);
    Message { fault: Some(LARGE_HEAD), ..Message::from_head(&head[..whole]) }
}

fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()
}
