//! Many devices in one process. Each is the agent of `lmc run`, on real sockets and a real store;
//! only its receiver and its outages are simulated.

mod account;
mod configs;
mod device;
mod emergencies;
pub(crate) mod generated;
mod looped_log;
mod meter;
mod outages;
mod summary;

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use configs::DeviceConfigs;
use device::{Device, DevicePlan};
use looped_log::LoopedLog;
use meter::Meter;
pub(crate) use meter::Progress;
pub(crate) use summary::Summary;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::daemon::StartError;
use crate::support::{open_files, system};

/// A store has four files and the callbacks a listener; the rest are both ends of its connections.
const FILES_PER_DEVICE: u64 = 12;
/// With no listener, and the other ends of the connections in another process.
const FILES_PER_POLLING_DEVICE: u64 = 9;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// What the fleet goes through. All times are real, whatever the log's speed.
pub(crate) struct Plan {
    pub duration: Duration,
    /// When all devices are off network together.
    pub drops: Vec<Range<Duration>>,
    /// How many outages each device has on its own.
    pub outages: u32,
    /// When a device is in an emergency: the first is device 1's, the next device 2's, and so round.
    pub emergencies: Vec<Range<Duration>>,
    /// How long to wait, after the drive, for the server to take another report.
    pub patience: Duration,
    pub seed: u64,
    /// Whether the server runs in this process, and so needs files too.
    pub has_own_server: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FleetError {
    #[error("{0}")]
    Log(String),
    #[error("device {0}: {1}")]
    Start(u32, StartError),
    #[error(
        "a fleet of {devices} needs {needed} open files, and the hard limit (ulimit -Hn) is {most}"
    )]
    Files { devices: u64, needed: u64, most: u64 },
}

/// Runs to the end of the plan, or until `stop`.
pub(crate) async fn run(
    configs: DeviceConfigs,
    plan: &Plan,
    stop: impl Future<Output = ()>,
    mut show: impl FnMut(Progress),
) -> Result<Summary, FleetError> {
    let polls = configs.members.iter().all(|device| !device.member.listens);
    let files =
        if polls && !plan.has_own_server { FILES_PER_POLLING_DEVICE } else { FILES_PER_DEVICE };
    allow_files(configs.members.len() as u64, files)?;
    let speed = configs.gnss.speed();
    let looped_log = Arc::new(LoopedLog::read(configs.gnss).await.map_err(FleetError::Log)?);
    let mut devices = Vec::new();
    for (number, member) in (1..).zip(configs.members) {
        devices.push(Device::start(member).map_err(|e| FleetError::Start(number, e))?);
    }

    let (meter, (stop_all, stopping)) = (Arc::new(Meter::start()), watch::channel(false));
    let log_time = plan.duration.mul_f64(speed);
    // A fast log starts in the past, so that no fix is from the future.
    let departure = system::time() + plan.duration - log_time;
    let mut random = fastrand::Rng::with_seed(plan.seed);
    let mut running = JoinSet::new();
    let count = devices.len();
    for (index, device) in devices.into_iter().enumerate() {
        let device_plan = DevicePlan {
            epochs: looped_log.drive(&mut random, departure, log_time),
            speed,
            outages: outages::draw(plan, &mut random),
            emergencies: emergencies::events(plan, index, count),
            patience: plan.patience,
        };
        running.spawn(device.run(device_plan, meter.clone(), stopping.clone()));
    }

    let (mut stop, mut ends) = (pin!(stop), pin!(running.join_all()));
    loop {
        tokio::select! {
            ends = &mut ends => return Ok(Summary::new(&ends, meter.pace())),
            () = &mut stop, if !*stopping.borrow() => drop(stop_all.send(true)),
            () = tokio::time::sleep(PROGRESS_INTERVAL) => show(meter.progress()),
        }
    }
}

fn allow_files(devices: u64, files_each: u64) -> Result<(), FleetError> {
    let needed = (devices + 4) * files_each;
    match open_files::raise_limit() {
        Some(most) if most < needed => Err(FleetError::Files { devices, needed, most }),
        _ => Ok(()),
    }
}
