//! The one way to reach a host, whether it is a server, a proxy or an issuer.

mod addresses;
mod host;
mod names;
mod pace;
mod race;
mod stream;

pub(crate) use addresses::{Fault, Standing};
pub(crate) use host::{Host, Urgency};
pub(crate) use names::Names;
pub(super) use stream::Stream;
