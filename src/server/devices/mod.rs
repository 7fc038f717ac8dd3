//! The API for devices, `lms-reporting` (TS 24.283): registrations, configurations and reports,
//! and the channel on which the server calls a device.

mod channel;
mod configuration;
mod device;
mod mailbox;
pub(crate) mod message;
mod order;
mod overdue;
mod registration;
mod registry;
mod reported;
pub(crate) mod reporting;
mod tenures;

pub(crate) use channel::{Channel, Ended, Payload};
pub(crate) use configuration::Configurations;
pub(crate) use device::{Device, DeviceKey, Fetch};
pub(crate) use overdue::{ReportPeriods, overdue_at};
pub(crate) use registration::{deregister, register, renew};
pub(crate) use registry::Devices;
