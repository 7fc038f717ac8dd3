//! Where fixes and radio events come from: NMEA 0183, the ports that carry it, and modems.

pub(crate) mod modem;
pub(crate) mod nmea;
pub(crate) mod source;
