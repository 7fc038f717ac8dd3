//! What the link carries between the agent and the stand-in.

use crate::support::exchange::{Call, Outcome};
use crate::tools::sim::network::{Packet, Side};
use crate::tools::sim::server_fault::CallKind;

/// Headers, with TCP's and TLS's.
const REQUEST_OVERHEAD: usize = 150;
const ANSWER_BYTES: usize = 120;

pub(super) struct Message {
    pub number: u64,
    /// The number of the request's first copy.
    pub exchange: u64,
    pub content: Content,
}

pub(super) enum Content {
    Request(Box<Call>, CallKind),
    Answer(Outcome),
}

impl Packet for Message {
    fn number(&self) -> u64 {
        self.number
    }

    fn sender(&self) -> Side {
        if self.is_request() { Side::Agent } else { Side::Server }
    }

    fn is_request(&self) -> bool {
        matches!(self.content, Content::Request(..))
    }

    fn bytes_on_wire(&self) -> usize {
        match &self.content {
            Content::Request(call, _) => call.url.as_str().len() + REQUEST_OVERHEAD,
            Content::Answer(_) => ANSWER_BYTES,
        }
    }
}
