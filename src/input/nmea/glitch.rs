//! Drops an epoch whose time jumps and comes straight back.

use std::collections::VecDeque;
use std::time::Duration;

use super::Tally;
use super::dated::Dated;
use super::time_of_day::TimeOfDay;
use crate::model::Timestamp;

/// A step back by more than this, or further ahead of the time that has passed, is a jump.
pub(super) const MAX_STEP_MS: i64 = 60_000;
/// A receiver that glitches all the time must not flood the log.
const MAX_WARNINGS: u64 = 5;

/// An epoch that jumps waits for the next, which shows whether the time has come back.
#[derive(Debug, Default)]
pub(super) struct GlitchFilter {
    /// The time of the last epoch that was believed, and the uptime at which it came.
    believed: Option<(Timestamp, Duration)>,
    held: Option<(Dated, Duration)>,
    ready: VecDeque<Dated>,
}

impl GlitchFilter {
    /// `uptime` stands still for a log.
    pub fn push(&mut self, epoch: Dated, uptime: Duration, tally: &mut Tally) {
        if self.held.is_some() {
            self.settle(epoch.time, tally);
        }
        let is_jump = self.believed.zip(epoch.time).is_some_and(|((last, at), time)| {
            let ahead = time.since(last + uptime.saturating_sub(at));
            ahead.max(last.since(time)).as_millis() > MAX_STEP_MS as u128
        });
        if is_jump {
            self.held = Some((epoch, uptime));
            return;
        }
        // A receiver without a fix may have any time, so only a fix sets the first.
        if let Some(time) = epoch.time.filter(|_| epoch.fix.is_some() || self.believed.is_some()) {
            self.believed = Some((time, uptime));
        }
        self.emit(epoch, tally);
    }

    /// The last time believed, if an epoch is held and this time of day comes back from it.
    pub fn returns_to(&self, time: TimeOfDay) -> Option<Timestamp> {
        let ((held, _), (last, _)) = self.held.as_ref().zip(self.believed)?;
        let has_left = time.millis_after(held.time_of_day).abs() > MAX_STEP_MS;
        let is_back = (0..=MAX_STEP_MS).contains(&(time.nearest(last).millis() - last.millis()));
        (has_left && is_back).then_some(last)
    }

    /// The input has ended, so nothing speaks against the epoch that is held.
    pub fn finish(&mut self, tally: &mut Tally) {
        self.settle(None, tally);
    }

    pub fn pop(&mut self) -> Option<Dated> {
        self.ready.pop_front()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    fn settle(&mut self, next: Option<Timestamp>, tally: &mut Tally) {
        let Some(((held, at), (last, _))) = self.held.take().zip(self.believed) else { return };
        let Some(time) = held.time else { return };
        let is_back = next.is_some_and(|next| {
            next >= last && next.millis() - last.millis() < (next.millis() - time.millis()).abs()
        });
        match (is_back, held.fix) {
            (false, fix) => {
                self.believed = fix.map(|_| (time, at)).or(self.believed);
                self.emit(held, tally);
            }
            (true, None) => tally.void_epochs += 1,
            (true, Some(_)) => {
                tally.time_glitches += 1;
                if tally.time_glitches <= MAX_WARNINGS {
                    tracing::warn!(
                        "the receiver's time jumps from {last} to {time} and straight back, so that epoch gives no fix"
                    );
                }
            }
        }
    }

    fn emit(&mut self, epoch: Dated, tally: &mut Tally) {
        match epoch.fix {
            Some(_) => tally.fixes += 1,
            None if epoch.has_position => tally.undated_epochs += 1,
            None => tally.void_epochs += 1,
        }
        self.ready.push_back(epoch);
    }
}
