//! Bounds on what a peer may send. `docs/development/bounds.md` lists them.

/// A configuration, a request, a registration or any answer, once its content coding is undone.
pub(crate) const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// A page of history, once its content coding is undone.
pub(crate) const MAX_PAGE_BYTES: usize = 16 << 20;
pub(crate) const MAX_DEPTH: usize = 32;
/// In one set of criteria, and in one history filter.
pub(crate) const MAX_TRIGGERS: usize = 1024;
/// In one list of areas to enter, or to leave.
pub(crate) const MAX_AREAS: usize = 128;
/// A trigger id, a request id or an identity.
pub(crate) const MAX_ID_BYTES: usize = 256;
