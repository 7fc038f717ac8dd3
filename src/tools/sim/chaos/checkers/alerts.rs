//! `alert`: an alert arrives within 1 s and a round trip wherever link and server would take it, and
//! within 5 s and a round trip of their coming back unannounced.
//! `current-last`: a late alert on its own is followed by the current location.

use std::collections::HashMap;
use std::time::Duration;

use super::environment::{Change, Environment};
use crate::tools::sim::server_fault::CallKind;

const AT_ONCE: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(4);
/// On a slow link, tries must still not choke each other.
const ON_A_SLOW_LINK: Duration = Duration::from_secs(60);
/// One alert at 64 kbit/s.
const ON_THE_WIRE: Duration = Duration::from_millis(150);
/// One alert at 2 kbit/s, beside a status and two other tries.
const ON_A_SLOW_WIRE: Duration = Duration::from_secs(15);
const LATE: Duration = Duration::from_secs(2);
/// A return may be under way, whose steps each take a round trip.
const LOCATION_FOLLOWS: Duration = Duration::from_secs(15);

/// A message that the server has taken.
pub(in crate::tools::sim::chaos) struct Served {
    /// Of the reports in it.
    pub ids: Vec<String>,
    pub is_alert_alone: bool,
    pub sent_at: Duration,
}

#[derive(Default)]
pub(in crate::tools::sim::chaos) struct Alerts {
    undelivered: Vec<Alert>,
    raised: u32,
    /// When each call of the agent's began, and whether it is an alert on its own.
    calls: HashMap<u64, (Duration, bool)>,
    location_due: Option<Duration>,
    /// From the event to the server, for alerts raised while nothing was in their way.
    pub delays: Vec<Duration>,
    /// From the moment that the way was free again, for the others. Both leave out slow links.
    pub late_delays: Vec<Duration>,
}

struct Alert {
    /// `None` until the agent has made it.
    id: Option<String>,
    raised_at: Duration,
    /// `None` while something is in its way.
    wait: Option<Wait>,
}

#[derive(Clone, Copy)]
struct Wait {
    since: Duration,
    until: Duration,
    is_timed: bool,
}

impl Alerts {
    pub fn on_raised(&mut self, now: Duration, environment: &Environment) {
        let wait = Wait::new(now, AT_ONCE, environment);
        self.raised += 1;
        self.undelivered.push(Alert { id: None, raised_at: now, wait });
    }

    pub fn on_made(&mut self, id: &str) {
        let alert = self.undelivered.iter_mut().find(|alert| alert.id.is_none());
        alert.expect("an alert has an event").id = Some(id.into());
    }

    /// `accounted` judges whether that was allowed.
    pub fn on_discarded(&mut self, id: &str) {
        self.undelivered.retain(|alert| alert.id.as_deref() != Some(id));
    }

    /// Without a `change`, only the configuration may have changed.
    pub fn on_change(&mut self, now: Duration, change: Option<Change>, environment: &Environment) {
        let paused = environment.alerts_paused_until.saturating_sub(now);
        let retry = RETRY_INTERVAL.max(environment.slowest_answer * 2);
        // An answer that asks for a pause may still be on its way.
        let untold = AT_ONCE + retry.max(paused).max(environment.pause_on_its_way);
        // A stored alert goes in a page first, and so a server that refuses pages costs it a try.
        let is_first_try_taken =
            change == Some(Change::Told) && environment.takes(CallKind::History);
        let allowance = if is_first_try_taken { AT_ONCE + paused } else { untold };
        // Alerts that do not fit in the first message follow once that is answered. Any that has
        // arrived may be among them, as its acknowledgement may have been lost.
        let others = self.raised.saturating_sub(1);
        let on_the_wire = if environment.is_fast() { ON_THE_WIRE } else { ON_A_SLOW_WIRE };
        let allowance =
            allowance + environment.quality.round_trip * others.div_ceil(8) + on_the_wire * others;
        let wait = Wait::new(now, allowance, environment);
        for alert in &mut self.undelivered {
            if change.is_some() || wait.is_none() || alert.wait.is_none() {
                alert.wait = wait;
            }
        }
        if change.is_some() || environment.may_be_cancelled {
            self.location_due = None;
        }
    }

    pub fn on_call(&mut self, now: Duration, exchange: u64, is_alert: bool) {
        self.calls.insert(exchange, (now, is_alert));
    }

    /// The answer to a call that began in worse times may still show a slow link, or pause an alert.
    pub fn on_answer(&mut self, now: Duration, exchange: u64, environment: &Environment) {
        let Some((began, is_alert)) = self.calls.remove(&exchange) else { return };
        let spacing = Some((now - began) * 2).filter(|spacing| *spacing > RETRY_INTERVAL);
        let pause = Some(environment.alerts_paused_until.saturating_sub(now))
            .filter(|it| is_alert && !it.is_zero());
        let Some(delay) = spacing.max(pause) else { return };
        for wait in self.undelivered.iter_mut().filter_map(|alert| alert.wait.as_mut()) {
            wait.until = wait
                .until
                .max(now + delay + AT_ONCE + environment.set_up + environment.quality.round_trip);
        }
    }

    pub fn on_served(&mut self, now: Duration, served: &Served, environment: &Environment) {
        let Served { ids, is_alert_alone, sent_at } = served;
        if !is_alert_alone {
            self.location_due = None;
        }
        let has_arrived = |alert: &mut Alert| alert.id.as_ref().is_some_and(|id| ids.contains(id));
        for alert in self.undelivered.extract_if(.., has_arrived) {
            if let Some(Wait { since, is_timed: true, .. }) = alert.wait {
                let delays =
                    if since == alert.raised_at { &mut self.delays } else { &mut self.late_delays };
                delays.push(now - since);
            }
            let is_late_and_alone = *is_alert_alone && *sent_at > alert.raised_at + LATE;
            if is_late_and_alone
                && environment.takes_live_reports()
                && environment.may_send_live(now)
            {
                self.location_due = Some(now + LOCATION_FOLLOWS);
            }
        }
    }

    pub fn check(&mut self, now: Duration) -> Option<String> {
        if let Some(due) = self.location_due.take_if(|due| now > *due) {
            return Some(format!("current-last: no location has followed a late alert by {due:?}"));
        }
        self.undelivered.iter_mut().find_map(|alert| {
            let Wait { since, until, .. } = alert.wait.take_if(|wait| now > wait.until)?;
            Some(format!(
                "alert: {:?} could go from {since:?}, and is not there at {until:?}",
                alert.id
            ))
        })
    }
}

impl Wait {
    fn new(now: Duration, allowance: Duration, environment: &Environment) -> Option<Self> {
        let (is_fast, allowance) = (environment.is_fast(), allowance + environment.set_up);
        let until =
            now + allowance + if is_fast { environment.quality.round_trip } else { ON_A_SLOW_LINK };
        let is_free = environment.takes(CallKind::Alert) && !environment.may_be_cancelled;
        is_free.then_some(Self { since: now, until, is_timed: is_fast })
    }
}
