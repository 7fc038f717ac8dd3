//! Times and durations as people type them.

use std::time::Duration;

use crate::input::nmea::parse_date;
use crate::model::Timestamp;
use crate::support::system;

const LAST_MILLISECOND_OF_A_DAY: Duration = Duration::from_millis(86_399_999);

/// A duration with its unit, or a number of seconds.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let seconds = || Duration::try_from_secs_f64(text.trim().parse().ok()?).ok();
    (humantime::parse_duration(text.trim()).ok().or_else(seconds))
        .ok_or_else(|| format!("{text:.40?} is not a duration such as 30s or 5m"))
}

/// For a least interval, which the standard has in whole seconds.
pub(super) fn seconds_rounded_up(text: &str) -> Result<u32, String> {
    let seconds = duration(text)?.as_nanos().div_ceil(1_000_000_000);
    seconds.try_into().map_err(|_| format!("{text:.40?} is too long"))
}

/// A date means its first moment.
pub(super) fn start(text: &str) -> Result<Timestamp, String> {
    moment(text, Duration::ZERO)
}

/// A date means its last moment, as an end is included.
pub(super) fn end(text: &str) -> Result<Timestamp, String> {
    moment(text, LAST_MILLISECOND_OF_A_DAY)
}

/// How long ago, a date, or a time. That is UTC unless it has an offset, and may lack its seconds.
fn moment(text: &str, time_of_a_date: Duration) -> Result<Timestamp, String> {
    let text = text.trim();
    if let Ok(ago) = humantime::parse_duration(text) {
        return Ok(system::time() - ago);
    }
    let moment = match text.split_once(['T', 't', ' ']) {
        None => parse_date(text).map(|midnight| midnight + time_of_a_date),
        Some((date, rest)) => {
            let (time, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
            let seconds = if time.matches(':').count() == 1 { ":00" } else { "" };
            format!("{date}T{time}{seconds}{}", if zone.is_empty() { "Z" } else { zone }).parse()
        }
    };
    moment.map_err(|_| {
        format!("{text:.40?} is not a time such as 2026-03-01, 2026-03-01T12:00:00Z or 20m")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_covers_its_day_and_a_time_needs_neither_seconds_nor_zone() {
        let [first, last] = [start, end].map(|read| read("2026-03-01").unwrap().to_string());
        assert_eq!([first, last], ["2026-03-01T00:00:00.000Z", "2026-03-01T23:59:59.999Z"]);
        for text in ["2026-03-01T12:30:00Z", "2026-03-01 12:30", "2026-03-01T07:30-05:00"] {
            assert_eq!(end(text).unwrap().to_string(), "2026-03-01T12:30:00.000Z", "{text}");
        }
        for text in ["", "20", "01-02-03", "2026-02-30", "2026-03-01T12", "12:30"] {
            assert!(start(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_interval_is_seconds_or_has_a_unit_and_is_never_shortened() {
        let read = ["2", "2s", "1500ms", "0.5", "1m", "0"].map(seconds_rounded_up);
        assert_eq!(read, [2, 2, 2, 1, 60, 0].map(Ok));
        for text in ["", "-1", "NaN", "soon", "200years"] {
            assert!(seconds_rounded_up(text).is_err(), "{text}");
        }
    }
}
