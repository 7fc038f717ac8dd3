//! Readiness and the watchdog, under systemd. Elsewhere the calls do nothing.

use sd_notify::NotifyState;
use tracing::debug;

use super::handle::Handle;

pub(super) async fn notify_and_feed_watchdog(agent: Handle) {
    notify(NotifyState::Ready);
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    // Asking for a snapshot shows that the agent's main loop is alive, and not only this task.
    while agent.snapshot().await.is_some() {
        notify(NotifyState::Watchdog);
        tokio::time::sleep(limit / 3).await;
    }
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        debug!("cannot notify systemd: {error}");
    }
}
