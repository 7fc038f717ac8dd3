//! Monotonic time that counts system suspend. `Instant` and tokio's timers stand still in it.

use std::io;
use std::time::Duration;

use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, clock_gettime,
    timerfd_create, timerfd_settime,
};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;

/// Most waits are over or given up by then, and need no timer of the kernel's.
const SHORT_WAIT: Duration = Duration::from_millis(1200);
/// The two clocks are not read at one instant, so less than this between them is no suspend.
const MIN_SUSPEND: Duration = Duration::from_secs(1);
/// A process that wakes this late was frozen, or its virtual machine was paused.
const MAX_LATENESS: Duration = Duration::from_secs(5);

/// A monotonic clock that starts at zero.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stopwatch {
    started_at: Duration,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { started_at: read(ClockId::Boottime) }
    }

    pub fn elapsed(&self) -> Duration {
        read(ClockId::Boottime).saturating_sub(self.started_at)
    }

    /// Sleeps until the stopwatch reads `deadline`, or for ever without one.
    pub async fn sleep_until(&self, deadline: Option<Duration>) {
        let Some(deadline) = deadline else { return std::future::pending().await };
        loop {
            tokio::time::sleep(deadline.saturating_sub(self.elapsed()).min(SHORT_WAIT)).await;
            // Without a file descriptor to spare, short waits do the job too.
            if self.elapsed() >= deadline || self.wait_for_timerfd(deadline).await.is_ok() {
                return;
            }
        }
    }

    async fn wait_for_timerfd(&self, deadline: Duration) -> io::Result<()> {
        let it_value =
            self.started_at.saturating_add(deadline).try_into().map_err(io::Error::other)?;
        let timer = timerfd_create(
            TimerfdClockId::Boottime,
            TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC,
        )?;
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&timer, TimerfdTimerFlags::ABSTIME, &once)?;
        // A timer is read like a pipe, and tokio has no other safe way to wait on it.
        pipe::Receiver::from_owned_fd_unchecked(timer)?.read_u64().await.map(drop)
    }
}

/// Notices that the process has not run for a while.
pub(crate) struct SleepDetector {
    /// How long the system had been suspended in all, at the last look.
    suspended: Duration,
    /// When the process means to run again, on its stopwatch.
    due_at: Option<Duration>,
}

impl SleepDetector {
    pub fn new() -> Self {
        Self { suspended: suspended(), due_at: None }
    }

    /// The process is about to wait, until `due_at` at the latest.
    pub fn expect_wake_by(&mut self, due_at: Option<Duration>) {
        self.due_at = due_at;
    }

    /// How long it has slept since the last call, at the least.
    pub fn take_sleep(&mut self, now: Duration) -> Option<Duration> {
        self.compare(now, suspended())
    }

    fn compare(&mut self, now: Duration, suspended: Duration) -> Option<Duration> {
        let slept = suspended.saturating_sub(std::mem::replace(&mut self.suspended, suspended));
        let late = self.due_at.take().map(|due_at| now.saturating_sub(due_at));
        Some(slept)
            .filter(|slept| *slept >= MIN_SUSPEND)
            .or(late.filter(|late| *late >= MAX_LATENESS))
    }
}

fn suspended() -> Duration {
    read(ClockId::Boottime).saturating_sub(read(ClockId::Monotonic))
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suspend_or_a_late_wake_is_noticed_once() {
        let s = Duration::from_secs;
        let mut detector = SleepDetector { suspended: s(100), due_at: Some(s(10)) };
        assert_eq!(detector.compare(s(11), s(100)), None);
        detector.expect_wake_by(Some(s(20)));
        assert_eq!(detector.compare(s(15), s(103)), Some(s(3)));
        assert_eq!(detector.compare(s(90), s(103)), None);
        detector.expect_wake_by(Some(s(100)));
        assert_eq!(detector.compare(s(160), s(103)), Some(s(60)));
    }

    #[tokio::test]
    async fn the_kernels_timer_ends_at_the_deadline() {
        let (clock, deadline) = (Stopwatch::start(), Duration::from_millis(30));
        clock.wait_for_timerfd(deadline).await.unwrap();
        assert!(clock.elapsed() >= deadline);
    }
}
