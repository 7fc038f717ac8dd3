//! One device: it drives, loses and finds the network, hands over what it can, and stops.

use std::ops::{ControlFlow, Range};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use http::StatusCode;
use tokio::sync::{mpsc, watch};
use tracing::error;

use super::account::{Account, Counts, Published};
use super::meter::Meter;
use super::roster::Member;
use super::route::Drive;
use crate::agent::Notice;
use crate::agent::store::Store;
use crate::daemon::{Driver, Handle, StartError, Witness};
use crate::input::source::Reading;
use crate::model::Event;
use crate::support::exchange::{Outcome, Request};
use crate::support::problem::Problem;

const SETTLE_POLL: Duration = Duration::from_millis(100);

pub(super) struct Device {
    driver: Driver,
    store: PathBuf,
}

pub(super) struct Orders {
    pub epochs: Drive,
    pub speed: f64,
    pub outages: Vec<Range<Duration>>,
    pub patience: Duration,
}

pub(super) struct End {
    pub fixes: u64,
    pub counts: Counts,
    /// Why the server never took a call of this device's, if so.
    pub refusal: Option<String>,
}

/// Watches one device on behalf of the fleet.
struct Clerk {
    meter: Arc<Meter>,
    account: Mutex<Account>,
    last_failure: Mutex<Option<String>>,
    has_reached_server: AtomicBool,
}

impl Device {
    pub async fn start(Member { settings, uplink }: Member) -> Result<Self, StartError> {
        let store = settings.store.clone();
        Ok(Self { driver: Driver::start(settings, uplink).await?, store })
    }

    pub async fn run(
        self,
        Orders { epochs, speed, outages, patience }: Orders,
        meter: Arc<Meter>,
        mut recalled: watch::Receiver<bool>,
    ) -> End {
        let clerk = Arc::new(Clerk {
            meter,
            account: Mutex::default(),
            last_failure: Mutex::default(),
            has_reached_server: AtomicBool::new(false),
        });
        let (agent, (receiver, readings)) = (self.driver.handle(), mpsc::channel(1));
        let shift = async {
            let ((), is_on_network) =
                tokio::join!(play(epochs, &receiver), suffer(outages, &agent, &clerk.meter));
            if is_on_network {
                clerk.settle(patience).await;
            }
        };
        let driver = self.driver.watched_by(clerk.clone());
        let stop = async {
            tokio::select! {
                () = shift => {}
                _ = recalled.changed() => {}
            }
        };
        let fixes = driver.run(readings, speed, stop).await.agent.fixes;
        clerk.search(&self.store);
        End { fixes, counts: lock(&clerk.account).counts(), refusal: clerk.refusal() }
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

/// Says whether the network is there in the end.
async fn suffer(outages: Vec<Range<Duration>>, agent: &Handle, meter: &Meter) -> bool {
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

impl Clerk {
    /// A busy server may serve others first, so only a pause for the whole fleet ends the wait.
    async fn settle(&self, patience: Duration) {
        let (clock, began) = (self.meter.clock, self.meter.clock.elapsed());
        while !lock(&self.account).is_settled()
            && clock.elapsed().saturating_sub(self.meter.last_acknowledged_at().max(began))
                < patience
        {
            tokio::time::sleep(SETTLE_POLL).await;
        }
    }

    /// Reads the store afresh, as the next start would. What cannot be read is lost.
    fn search(&self, path: &Path) {
        let mut account = lock(&self.account);
        if account.is_settled() {
            return;
        }
        let searched = Store::open_read_only(path).and_then(|mut store| {
            store.export(|report| {
                account.found_in_store(report.recorded.id);
                ControlFlow::Continue(())
            })
        });
        if let Err(error) = searched {
            error!("cannot read the store {}: {error}", path.display());
        }
    }

    fn refusal(&self) -> Option<String> {
        let unanswered = || "no call was answered".to_owned();
        (!self.has_reached_server.load(Ordering::Relaxed))
            .then(|| lock(&self.last_failure).take().unwrap_or_else(unanswered))
    }

    fn failed(&self, reason: String) {
        self.meter.call_failed();
        *lock(&self.last_failure) = Some(reason);
    }
}

impl Witness for Clerk {
    fn noticed(&self, notice: Notice) {
        if matches!(notice, Notice::Created(_)) {
            self.meter.created();
        }
        lock(&self.account).noticed(&notice);
    }

    fn called(&self, request: &Request, outcome: &Outcome, took: Duration) {
        match outcome {
            Ok(response) if response.status() == StatusCode::CREATED => {
                self.has_reached_server.store(true, Ordering::Relaxed);
                let message = Published::of(request);
                if message.is_live() {
                    self.meter.live_report_took(took);
                }
                let settled = lock(&self.account).acknowledged(&message);
                if settled > 0 {
                    self.meter.acknowledged(settled);
                }
            }
            Ok(response) if response.status().is_success() => {}
            Ok(response) => self.failed(format!("it answered {}", Problem::describe(response))),
            Err(error) => self.failed(error.to_string()),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
