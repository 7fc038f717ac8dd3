//! Why a connection failed, in words that an operator can act on.

use std::error::Error;
use std::io::{self, ErrorKind};

use super::tls;
use crate::support::exchange::CallError;

impl CallError {
    /// The innermost cause is the one that counts.
    pub(crate) fn of(error: &(dyn Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |&cause| cause.source());
        let innermost = causes.last().expect("the chain begins with the error");
        match tls::explain(innermost) {
            Some(explained) => Self::Failed(explained),
            None if is_closure(innermost) => Self::Closed,
            None => Self::Failed(innermost.to_string()),
        }
    }
}

fn is_closure(cause: &(dyn Error + 'static)) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    let by_kernel = |error: &io::Error| {
        matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
    };
    let by_hyper = |error: &hyper::Error| {
        error.is_incomplete_message() || error.is_closed() || error.is_canceled()
    };
    cause.downcast_ref().is_some_and(by_kernel) || cause.downcast_ref().is_some_and(by_hyper)
}
