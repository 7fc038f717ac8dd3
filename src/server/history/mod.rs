//! Location history (TS 23.280 clause 10.9.3.9): what a request is missing, the transfers that
//! bring it from a device, and cancels.

mod cancel;
pub(crate) mod missing;
mod transfer;
mod transfers;

pub(crate) use cancel::{Cancels, cancel_scope};
pub(crate) use transfer::{Owner, Step, Transfer};
pub(crate) use transfers::Transfers;
