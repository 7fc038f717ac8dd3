//! One device: it drives, loses and finds the network, hands over what it can, and stops.

use std::ops::{ControlFlow, Range};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tracing::error;

use super::account::{Account, Counts};
use super::configs::DeviceConfig;
use super::looped_log::Drive;
use super::meter::Meter;
use crate::agent::store::Store;
use crate::agent::{Notice, Status};
use crate::daemon::{Driver, Endpoint, FleetMember, Handle, Receipt, StartError};
use crate::input::source::Reading;
use crate::model::Event;

const SETTLE_POLL: Duration = Duration::from_millis(100);

pub(super) struct Device {
    driver: Driver,
    store: PathBuf,
    hands_over_history: bool,
}

pub(super) struct DevicePlan {
    pub epochs: Drive,
    pub speed: f64,
    pub outages: Vec<Range<Duration>>,
    pub emergencies: Vec<(Duration, Event)>,
    pub patience: Duration,
}

pub(super) struct DeviceResult {
    pub fixes: u64,
    pub counts: Counts,
    /// Why the server never took a call of this device's, if so.
    pub refusal: Option<String>,
}

/// Watches one device on behalf of the fleet.
struct Monitor {
    meter: Arc<Meter>,
    account: Mutex<Account>,
    last_failure: Mutex<Option<String>>,
    has_reached_server: AtomicBool,
}

impl Device {
    pub fn start(DeviceConfig { destination, member }: DeviceConfig) -> Result<Self, StartError> {
        let FleetMember { store, hands_over_history, .. } = member;
        Ok(Self { driver: Driver::start(vec![destination])?, store, hands_over_history })
    }

    pub async fn run(
        self,
        DevicePlan { epochs, speed, outages, emergencies, patience }: DevicePlan,
        meter: Arc<Meter>,
        mut stopping: watch::Receiver<bool>,
    ) -> DeviceResult {
        let monitor = Arc::new(Monitor {
            meter,
            account: Mutex::default(),
            last_failure: Mutex::default(),
            has_reached_server: AtomicBool::new(false),
        });
        let (agent, (receiver, readings)) = (self.driver.handle(), mpsc::channel(1));
        let work = async {
            let ((), (), is_on_network) = tokio::join!(
                play(epochs, &receiver),
                apply_events(emergencies, &agent, &monitor.meter),
                apply_outages(outages, &agent, &monitor.meter)
            );
            if is_on_network {
                let is_done = async || match self.hands_over_history {
                    true => lock(&monitor.account).is_settled(),
                    false => agent.snapshot().await.is_none_or(|it| it.agent.unacknowledged == 0),
                };
                let began = monitor.meter.clock.elapsed();
                while !is_done().await && monitor.has_patience(began, patience) {
                    tokio::time::sleep(SETTLE_POLL).await;
                }
            }
        };
        let observer = monitor.clone();
        let driver = self.driver.with_observer(move |endpoint| observer.observe(endpoint));
        let stop = async {
            tokio::select! {
                () = work => {}
                _ = stopping.changed() => {}
            }
        };
        let status = driver.run(readings, speed, stop).await.agent;
        monitor.read_store(&self.store);
        let (counts, refusal) = (lock(&monitor.account).counts(), monitor.refusal(&status));
        DeviceResult { fixes: status.fixes, counts, refusal }
    }
}

/// Returns when the last epoch has been played. The log is never said to have ended, so the
/// triggers' clock then stands still and no more reports are made.
async fn play(epochs: Drive, receiver: &mpsc::Sender<Reading>) {
    let mut last = None;
    for epoch in epochs {
        last = Some(epoch);
        let _ = receiver.send(Reading::Log(epoch)).await;
    }
    // The driver takes an epoch only after it has played the one before.
    if let Some(void) = last {
        let _ = receiver.send(Reading::Log(void)).await;
        let _ = receiver.reserve().await;
    }
}

async fn apply_events(events: Vec<(Duration, Event)>, agent: &Handle, meter: &Meter) {
    for (time, event) in events {
        meter.clock.sleep_until(Some(time)).await;
        agent.tell(event).await;
    }
}

/// Says whether the network is there in the end.
async fn apply_outages(outages: Vec<Range<Duration>>, agent: &Handle, meter: &Meter) -> bool {
    for outage in outages {
        meter.clock.sleep_until(Some(outage.start)).await;
        agent.tell(Event::LinkDown).await;
        if outage.end == Duration::MAX {
            return false;
        }
        meter.clock.sleep_until(Some(outage.end)).await;
        agent.tell(Event::LinkUp).await;
    }
    true
}

impl Monitor {
    /// A busy server may serve others first, so only a pause for the whole fleet ends the wait.
    fn has_patience(&self, waiting_since: Duration, patience: Duration) -> bool {
        let paused_at = self.meter.last_acknowledged_at().max(waiting_since);
        self.meter.clock.elapsed().saturating_sub(paused_at) < patience
    }

    /// Reads the store afresh, as the next start would. What cannot be read is lost.
    fn read_store(&self, path: &Path) {
        let mut account = lock(&self.account);
        if account.is_settled() {
            return;
        }
        let read = Store::open_read_only(path).and_then(|mut store| {
            store.export(|report| {
                account.found_in_store(report.recorded.id);
                ControlFlow::Continue(())
            })
        });
        if let Err(error) = read {
            error!("cannot read the store {}: {error}", path.display());
        }
    }

    fn refusal(&self, status: &Status) -> Option<String> {
        let unanswered =
            || status.problems.first().map_or("no call was answered".into(), String::clone);
        (!self.has_reached_server.load(Ordering::Relaxed))
            .then(|| lock(&self.last_failure).take().unwrap_or_else(unanswered))
    }

    /// The notices come first, since a receipt can settle only a report that is known.
    fn observe(&self, endpoint: &mut dyn Endpoint) {
        for notice in endpoint.core().take_notices() {
            if matches!(notice, Notice::Created(_)) {
                self.meter.created();
            }
            lock(&self.account).on_notice(&notice);
        }
        for receipt in endpoint.take_receipts() {
            match receipt {
                Receipt::Accepted { live, history, took } => {
                    self.has_reached_server.store(true, Ordering::Relaxed);
                    if live.is_some() {
                        self.meter.live_report_took(took);
                    }
                    let settled = lock(&self.account).acknowledged(live.as_ref(), &history);
                    if settled > 0 {
                        self.meter.acknowledged(settled);
                    }
                }
                Receipt::Failed(cause) => {
                    self.meter.call_failed();
                    *lock(&self.last_failure) = Some(cause);
                }
            }
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
