//! Where fixes and radio events come from: NMEA 0183 and GPX, the ports and logs that carry them,
//! and modems.

#[cfg(feature = "daemon")]
pub(crate) mod gpx;
#[cfg(feature = "daemon")]
pub(crate) mod log;
#[cfg(feature = "daemon")]
pub(crate) mod modem;
#[cfg(feature = "modem-manager")]
mod modem_manager;
pub(crate) mod nmea;
#[cfg(feature = "daemon")]
mod recording;
#[cfg(feature = "daemon")]
mod serial;
#[cfg(feature = "daemon")]
pub(crate) mod source;
mod tally;

/// Why a key that asks for ModemManager is refused.
#[cfg(all(feature = "daemon", not(feature = "modem-manager")))]
const NO_MODEM_MANAGER: &str =
    "this lmc was built without ModemManager; build it with the Cargo feature modem-manager";
