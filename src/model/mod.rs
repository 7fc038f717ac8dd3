//! Validated values with their units. Nothing here does I/O or knows the wire.

mod area;
mod criteria;
mod event;
mod fix;
mod identity;
mod message;
mod radio;
mod report;
mod request;
mod time;

pub(crate) use area::{Area, Edge, Ellipse};
pub(crate) use criteria::{
    Adaptive, Configuration, Criteria, Items, Profile, Rule, Signal, Trigger, TriggerKind,
};
pub use event::{Emergency, Event, EventError};
pub use fix::{Fix, FixType, Position};
pub(crate) use fix::{Measurement, describe_quality};
pub(crate) use identity::{IdentityKey, has_identity, is_same_identity};
pub(crate) use message::{Cancelled, Message, Page, Refusal, RefusalKind, ReplyTo, Verdict};
pub use radio::RadioUpdate;
pub(crate) use radio::{Cell, Coverage, Plmn, Radio, RatChange, Technology, Zone, ZoneKind};
pub(crate) use report::{
    Fired, KMH_PER_MPS, Location, Recorded, Report, ReportId, STANDSTILL_KMH, Velocity,
};
pub(crate) use request::{Backlog, HistoryFilter, Request, RequestKind, TriggerFilter};
pub use time::Timestamp;
