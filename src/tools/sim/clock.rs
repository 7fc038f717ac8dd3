//! Times since the log's first epoch, as the story prints them.

use std::time::Duration;

/// Seconds as `m:ss` or `h:mm:ss`.
pub(crate) fn clock(seconds: f64) -> String {
    let whole = seconds as u64;
    let (hours, minutes, seconds) = (whole / 3600, whole / 60 % 60, whole % 60);
    if hours > 0 {
        format!("{hours}:{minutes:02}:{seconds:02}")
    } else {
        format!("{minutes}:{seconds:02}")
    }
}

/// Reads `m:ss` or `h:mm:ss`.
pub(super) fn parse_clock(text: &str) -> Option<Duration> {
    let (first, rest) = text.split_once(':')?;
    let mut seconds = u64::from(first.parse::<u32>().ok()?);
    for (index, part) in rest.split(':').enumerate() {
        let is_sound = index < 2 && matches!(part.as_bytes(), [b'0'..=b'5', b'0'..=b'9']);
        seconds = seconds * 60 + part.parse::<u64>().ok().filter(|_| is_sound)?;
    }
    Some(Duration::from_secs(seconds))
}
