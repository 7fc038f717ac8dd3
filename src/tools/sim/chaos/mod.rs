//! The seeded simulation: random drives and faults, with checkers watching the link.
//!
//! `scripts/simulate.sh` runs any range of seeds, and `scripts/planted-bugs.sh` shows that each checker can fail.

mod checkers;
mod http;
mod plan;
mod run;
#[cfg(feature = "sip")]
mod sip;
mod totals;
mod traccar;
