//! The time that an alert may take. Each item here is one line of docs/development/allowances.md,
//! and there are no others.

use std::time::Duration;

use super::environment::Environment;
use crate::tools::sim::server_fault::CallKind;

const AT_ONCE: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(4);
const HEDGE_INTERVAL: Duration = Duration::from_millis(500);
const HEDGING: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// An alert's own message.
const ALERT_KBIT: f64 = 10.0;
/// On a slow link an alert also waits for a status and a page that are on their way.
const SLOW_LINK_KBIT: f64 = 40.0;
/// A slow link looks like a silent one, so two further tries share it with whatever the alert needs.
const SLOW_LINK_SHARES: u32 = 3;
/// The alerts that can be on their way together.
const ALERTS_AT_ONCE: u32 = 8;

/// For a try that can start now.
pub(super) fn at_once(environment: &Environment) -> Duration {
    let queue = if environment.is_fast() { 0.0 } else { SLOW_LINK_KBIT };
    let requests = 1 + environment.handshakes.requests_ahead;
    AT_ONCE + environment.round_trip() * requests + time_to_send(queue, environment)
}

/// Until the next try, if the last has been lost. The agent knows a link only by its latest answer.
pub(super) fn spacing(environment: &Environment) -> Duration {
    RETRY_INTERVAL.max(environment.latest_answer * 2)
}

/// The same within the first seconds of an alert, if it has met nothing but loss.
pub(super) fn hedge(age: Duration, environment: &Environment) -> Option<Duration> {
    let spacing = HEDGE_INTERVAL.max(environment.latest_answer * 3 / 2);
    (age + spacing <= HEDGING && !environment.handshakes.is_datagram).then_some(spacing)
}

pub(super) fn pause(asked: Duration) -> Duration {
    asked.min(LONGEST_PAUSE)
}

/// A late alert goes in a page first, and alone once that is refused.
pub(super) fn refused_page(environment: &Environment) -> Duration {
    environment.round_trip() * u32::from(!environment.takes(CallKind::History))
}

/// An alert takes the open connection first, and a new one once that turns out to be closed.
pub(super) fn closed_connection(environment: &Environment) -> Duration {
    environment.round_trip() * u32::from(environment.closes_idle_connections())
}

/// For other alerts whose acknowledgement has yet to reach the device.
pub(super) fn other_alerts(count: u32, environment: &Environment) -> Duration {
    environment.round_trip() * count.div_ceil(ALERTS_AT_ONCE)
        + time_to_send(ALERT_KBIT, environment) * count
}

/// For a protocol that has to replace a dead connection, or to register, before its alert is taken.
pub(super) fn handshakes(environment: &Environment) -> Duration {
    let handshakes = environment.handshakes;
    environment.round_trip().max(environment.latest_answer) * handshakes.round_trips
        + RETRY_INTERVAL * handshakes.refused_tries
        + time_to_send(handshakes.kbit, environment)
}

fn time_to_send(kbit: f64, environment: &Environment) -> Duration {
    let shares = if environment.is_fast() { 1 } else { SLOW_LINK_SHARES };
    Duration::from_secs_f64(kbit / environment.quality.kbit_per_s) * shares
}
