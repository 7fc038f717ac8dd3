//! The date by which certificates are judged. A device without a battery starts in 1970, or on the
//! day when it was last switched off, and a new certificate is not valid yet by such a clock.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use rustls::pki_types::UnixTime;
use rustls::time_provider::TimeProvider;

use crate::model::Timestamp;
use crate::support::system;

#[derive(Debug, Default)]
pub(crate) struct TlsClock {
    latest_fix_ms: AtomicI64,
}

impl TlsClock {
    pub fn note_fix(&self, time: Timestamp) {
        self.latest_fix_ms.store(time.millis(), Ordering::Relaxed);
    }

    /// The later of the two, so a false signal cannot revive an expired certificate.
    fn time(&self, system_time: Timestamp) -> Timestamp {
        let latest_fix = Timestamp::from_millis(self.latest_fix_ms.load(Ordering::Relaxed));
        latest_fix.max(system_time)
    }
}

impl TimeProvider for TlsClock {
    fn current_time(&self) -> Option<UnixTime> {
        let millis = self.time(system::time()).millis().try_into().ok()?;
        Some(UnixTime::since_unix_epoch(Duration::from_millis(millis)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_receiver_moves_the_date_forward_and_never_back() {
        let [behind, fix, ahead] =
            ["2026-04-28T00:00:00Z", "2026-05-01T00:00:00Z", "2027-01-01T00:00:00Z"]
                .map(|text| text.parse().unwrap());
        let tls_clock = TlsClock::default();
        assert_eq!(tls_clock.time(behind), behind);
        tls_clock.note_fix(fix);
        assert_eq!((tls_clock.time(behind), tls_clock.time(ahead)), (fix, ahead));
    }
}
