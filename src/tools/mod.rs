//! Tools for labs and CI: replays and the seeded simulation, a fleet of devices, and a requester.

pub(crate) mod ask;
pub(crate) mod fleet;
pub(crate) mod sim;
