//! One log in memory, which each device plays in a loop from a starting point of its own.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::input::nmea::Epoch;
use crate::input::source::{self, GnssConfig, Reading};
use crate::model::{Fix, Timestamp};

/// More than a day at 1 Hz. The rest of a longer log is not used.
const MAX_EPOCHS: usize = 100_000;
/// The time from the log's end back to its start.
const LOOP_GAP: Duration = Duration::from_secs(1);

/// Never empty.
pub(super) struct LoopedLog(Vec<Epoch>);

/// One device's epochs, with the times of its own drive. The last lies exactly at the drive's end.
pub(super) struct Drive {
    looped_log: Arc<LoopedLog>,
    index: usize,
    /// Of the epoch at `index`; `None` once the drive is over.
    offset: Option<Duration>,
    departure: Timestamp,
    length: Duration,
}

impl LoopedLog {
    pub async fn read(gnss: GnssConfig) -> Result<Self, String> {
        let name = gnss.source.to_string();
        if !Path::new(&name).is_file() {
            return Err(format!("gnss.source: a fleet plays a log, and {name} is no regular file"));
        }
        let (mut readings, mut epochs) = (source::spawn(gnss), Vec::new());
        while epochs.len() < MAX_EPOCHS {
            match readings.recv().await {
                Some(Reading::Log(epoch)) => epochs.push(epoch),
                Some(Reading::Health(health)) => health.problem.map_or(Ok(()), Err)?,
                _ => break,
            }
        }
        if epochs.is_empty() { Err(format!("no fix in {name}")) } else { Ok(Self(epochs)) }
    }

    pub fn drive(
        self: &Arc<Self>,
        random: &mut fastrand::Rng,
        departure: Timestamp,
        length: Duration,
    ) -> Drive {
        // Real devices are not switched on in the same millisecond.
        let offset = Some(Duration::from_millis(random.u64(..1000)));
        Drive {
            looped_log: self.clone(),
            index: random.usize(..self.0.len()),
            offset,
            departure,
            length,
        }
    }
}

impl Iterator for Drive {
    type Item = Epoch;

    fn next(&mut self) -> Option<Epoch> {
        let offset = self.offset.take()?;
        if offset >= self.length {
            return Some(Epoch { offset: self.length, time: None, fix: None });
        }
        let (epochs, time) = (&self.looped_log.0, self.departure + offset);
        let here = epochs[self.index];
        let step = epochs.get(self.index + 1).map_or(LOOP_GAP, |next| next.offset - here.offset);
        (self.index, self.offset) = ((self.index + 1) % epochs.len(), Some(offset + step));
        Some(Epoch { offset, time: Some(time), fix: here.fix.map(|fix| Fix { time, ..fix }) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Position;

    #[test]
    fn a_drive_keeps_the_gaps_of_its_log_and_goes_round() {
        let epoch = |second: u64| Epoch {
            offset: Duration::from_secs(second),
            time: None,
            fix: Position::new(second as f64, 0.0).map(|at| Fix::new(Timestamp::MIN, at)),
        };
        let drive = Drive {
            looped_log: Arc::new(LoopedLog([0, 1, 5].map(epoch).into())),
            index: 1,
            offset: Some(Duration::ZERO),
            departure: Timestamp::from_millis(7000),
            length: Duration::from_secs(8),
        };
        let place = |fix: Fix| (fix.time.millis(), fix.position.lat());
        let seen: Vec<_> = drive.map(|it| (it.offset.as_secs(), it.fix.map(place))).collect();
        let fix = |second: u64, lat| (second, Some((7000 + 1000 * second as i64, lat)));
        assert_eq!(seen, [fix(0, 1.0), fix(4, 5.0), fix(5, 0.0), fix(6, 1.0), (8, None)]);
    }
}
