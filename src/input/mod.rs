//! Where fixes and radio events come from: NMEA 0183, the ports that carry it, and modems.

#[cfg(feature = "daemon")]
pub(crate) mod modem;
pub(crate) mod nmea;
#[cfg(feature = "daemon")]
pub(crate) mod source;
