//! Connections over the simulated link. A stream never recovers from a lost segment: that is the worst
//! that TCP does, and what it does when a NAT has forgotten it.

use std::collections::BTreeMap;

use crate::protocol::sip::ConnectionId;
use crate::tools::sim::network::{Packet, Side};

const HEADER_BYTES: usize = 60;

/// The run of the agent, and its name for the connection.
pub(super) type Connection = (u32, ConnectionId);

#[derive(Clone)]
pub(super) struct Segment {
    pub number: u64,
    pub from: Side,
    pub connection: Connection,
    pub content: Content,
}

#[derive(Clone)]
pub(super) enum Content {
    /// Either half of the handshake.
    Syn,
    /// With its place in the stream.
    Data(u64, Vec<u8>),
    Reset,
}

impl Packet for Segment {
    fn number(&self) -> u64 {
        self.number
    }

    fn sender(&self) -> Side {
        self.from
    }

    fn is_request(&self) -> bool {
        self.from == Side::Agent
    }

    fn bytes_on_wire(&self) -> usize {
        HEADER_BYTES + if let Content::Data(_, bytes) = &self.content { bytes.len() } else { 0 }
    }
}

/// One direction of a stream.
#[derive(Default)]
pub(super) struct Pipe {
    written: u64,
    read: u64,
    early: BTreeMap<u64, Vec<u8>>,
}

impl Pipe {
    pub fn write(&mut self, bytes: Vec<u8>) -> Content {
        self.written += 1;
        Content::Data(self.written - 1, bytes)
    }

    /// Gives what is now in order.
    pub fn read(&mut self, place: u64, bytes: Vec<u8>) -> Vec<Vec<u8>> {
        self.early.insert(place, bytes);
        let next = || self.early.remove(&self.read).inspect(|_| self.read += 1);
        std::iter::from_fn(next).collect()
    }
}
