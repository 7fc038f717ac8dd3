//! Reports to a Traccar server by the OsmAnd protocol: one HTTP request for each report.
//! `docs/reference/traccar.md` says what Traccar does with them, which is the reason for most of this.

mod adapter;
mod alarm;
mod bursts;
mod calls;
mod query;
mod settings;
#[cfg(test)]
pub(crate) mod tests;
mod verdict;

pub(crate) use adapter::Agent;
pub(crate) use calls::Receipt;
pub(crate) use settings::Settings;
pub(crate) use verdict::verdict;
