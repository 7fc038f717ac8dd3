//! A location management client (LMC) for mission-critical devices, after 3GPP TS 23.280 clause
//! 10.9 and TS 24.283. It reports a device's location while there is a network, stores it while
//! there is none, and hands the history over afterwards.
//!
//! Most users want the programs of this package: `lmc`, the agent, and `lms`, a reference server.
//! The library is the agent's core, for an MC client that has its own event loop and HTTP stack.
//! With `default-features = false` it brings no runtime, TLS or command line.
//!
//! # The loop
//!
//! An [`Agent`] has no socket, clock or thread; it touches only its SQLite store. Tell it what
//! happened, with the time as a [`Now`]:
//!
//! | When | Call |
//! |---|---|
//! | there is a [`Fix`], from a [`Decoder`] of NMEA 0183 or from the platform | [`Agent::handle_fix`] |
//! | an [`Event`] happens: an emergency, a call, a new cell | [`Agent::handle_event`] |
//! | a [`Call`] is answered, fails or times out | [`Agent::handle_outcome`] |
//! | the server calls back | [`Agent::handle_callback`] |
//! | [`Agent::deadline`] has come | [`Agent::handle_timeout`] |
//!
//! After each of these, send what [`Agent::poll_call`] gives until it gives `None`.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//!
//! use mcloc::{Agent, CallError, Emergency, Event, LinkState, Now, Settings};
//! use rustix::time::{ClockId, clock_gettime};
//!
//! # let folder = tempfile::tempdir()?;
//! # let store = folder.path().join("lmc.db");
//! // CLOCK_BOOTTIME counts the time in suspend. `Instant` does not, so an old fix would seem fresh.
//! let uptime = || Duration::try_from(clock_gettime(ClockId::Boottime)).expect("not negative");
//! let now = || Now::new(uptime(), SystemTime::now().into());
//! let server = "https://lms.example.org".parse()?;
//! let callbacks = "https://unit7.example.org:8481".parse()?;
//! let settings = Settings::new("sip:unit7@mcptt.example.org", server, callbacks, store);
//! let mut agent = Agent::open(settings, now())?;
//!
//! agent.handle_event(now(), Event::Emergency(Emergency::Alert));
//! while let Some(call) = agent.poll_call(now()) {
//!     // Send it with your HTTP client and your Bearer token. This one has no network.
//!     agent.handle_outcome(now(), call.id, Err(CallError::Failed("no route to host".into())));
//! }
//!
//! // The alert is on disk, and goes out as soon as a call gets through.
//! let status = agent.status(now());
//! assert_eq!((status.link, status.stored), (LinkState::OffNetwork, 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `examples/embed.rs` is a whole client, and `docs/how-to/embedding.md` lists what a client must
//! do to keep the agent's promises. The agent logs through [`tracing`].

// Some layers hold items that only some features use. Only the full build has every user, so only it
// can tell what is dead, and it is linted with no exemption.
#[cfg_attr(not(all(feature = "tools", feature = "sip")), allow(dead_code, unused_imports))]
mod agent;
#[cfg_attr(not(feature = "tools"), allow(dead_code, unused_imports))]
mod input;
#[cfg_attr(not(feature = "tools"), allow(dead_code, unused_imports))]
mod model;
#[cfg_attr(not(feature = "tools"), allow(dead_code, unused_imports))]
mod protocol;
#[cfg_attr(not(feature = "tools"), allow(dead_code, unused_imports))]
mod support;

#[cfg(feature = "_runtime")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "daemon")]
mod daemon;
#[cfg(feature = "server")]
#[cfg_attr(not(feature = "tools"), allow(dead_code))]
mod server;
#[cfg(feature = "tools")]
mod tools;

pub use agent::store::Losses;
pub use agent::{LinkState, Now, OpenError, Status};
pub use http;
pub use input::nmea::Decoder;
pub use model::{Emergency, Event, EventError, Fix, FixType, Position, RadioUpdate, Timestamp};
pub use protocol::http::{Agent, Settings};
pub use protocol::{Fallback, FallbackError};
pub use support::exchange::{Call, CallError, CallId};
pub use url;
