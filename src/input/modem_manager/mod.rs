//! ModemManager's D-Bus interface, as far as the cell and NMEA need it.

mod client;
mod modem;
mod nmea;
mod sentences;

pub(super) use client::{Change, Client};
pub(super) use modem::{LocationSource, Modem};
pub(super) use nmea::open_nmea;
