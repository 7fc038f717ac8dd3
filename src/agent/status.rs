//! One snapshot of the agent, for `lmc status` and the metrics.

use serde::{Deserialize, Serialize};

use super::delivery::{Delivery, Link};
use super::now::Now;
use super::reporting::{HeldBack, Mode, Origin, Reporting, Situation};
use super::spool::Spool;
use crate::agent::store::Losses;
use crate::model::{Measurement, Timestamp};

/// Whether the server is in reach.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LinkState {
    /// Reports are sent.
    OnNetwork,
    /// Reports are stored.
    OffNetwork,
}

/// What an agent is doing. It serialises to what `lmc status --json` prints.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// Whether the server is in reach.
    pub link: LinkState,
    /// Why the agent is off network, in plain words.
    pub reason: Option<String>,
    /// Reports that wait for the server to ask for them.
    pub stored: u64,
    /// Reports that will never arrive, by cause.
    pub losses: Losses,
    /// Whether an emergency is on.
    pub emergency: bool,
    /// Alerts that no server has acknowledged yet, those of earlier runs included.
    #[serde(default)]
    pub alerts_waiting: u64,
    /// What else needs attention, in plain words.
    pub problems: Vec<String>,
    pub(crate) off_network_s: Option<u64>,
    pub(crate) registered: bool,
    pub(crate) client_id: String,
    pub(crate) fix: Option<FixStatus>,
    /// The time of the earlier run's position that reports carry, until there is a fix.
    pub(crate) last_known_time: Option<Timestamp>,
    #[serde(default)]
    pub(crate) held_back: HeldBack,
    /// The ids of the triggers in force.
    pub(crate) criteria: Vec<String>,
    #[serde(default)]
    pub(crate) configuration: Origin,
    pub(crate) reporting_cancelled: bool,
    pub(crate) aliases: Vec<String>,
    pub(crate) serving_cells: Vec<String>,
    pub(crate) transfer: Option<TransferStatus>,
    pub(crate) unacknowledged: u64,
    pub(crate) set_aside: u64,
    pub(crate) of_other_identities: u64,
    /// The sum of `losses`.
    pub(crate) discarded: u64,
    // These four count from the agent's start.
    pub(crate) fixes: u64,
    pub(crate) reports: u64,
    pub(crate) delivered_live: u64,
    pub(crate) delivered_history: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FixStatus {
    pub time: Timestamp,
    pub lat: f64,
    pub lon: f64,
    pub age_s: f64,
    pub fresh: bool,
    /// How the position came about, if it was not measured.
    pub measurement_code: Option<Measurement>,
    pub satellites_used: Option<u8>,
    pub fix_type: Option<String>,
    pub hdop: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TransferStatus {
    pub requested: bool,
    pub request_id: Option<String>,
    pub sent: u64,
    pub page_reports: usize,
}

impl Status {
    /// Reads no disk. The adapter adds `registered`, and its own problems.
    pub(super) fn of(
        now: Now,
        client_id: &str,
        mode: Mode,
        (reporting, spool, delivery): (&Reporting, &Spool, &Delivery),
    ) -> Self {
        let Delivery { link, history, .. } = delivery;
        let (counts, situation, outage) = (spool.counts(), reporting.situation(), link.outage());
        let set_aside = (counts.set_aside > 0).then(|| {
            format!("stored reports that the server rejects are set aside, and offered again every hour: {}", counts.set_aside)
        });
        let unconfigured = (reporting.origin() == Origin::None).then(|| {
            "the device records only alerts: no server has given it a configuration, and it has no fallback".into()
        });
        let (delivered_live, delivered_history) = delivery.delivered();
        let cells = situation.radio.coverage().serving;
        Self {
            link: if link.is_on() { LinkState::OnNetwork } else { LinkState::OffNetwork },
            reason: why_off_network(link),
            stored: counts.offered,
            losses: spool.losses(),
            emergency: mode.is_emergency,
            alerts_waiting: delivery.waiting_alerts().count() as u64,
            problems: (delivery.alert_problem().into_iter())
                .chain(spool.problem())
                .chain(delivery.problems())
                .chain(set_aside)
                .chain(unconfigured)
                .collect(),
            off_network_s: outage.map(|outage| now.uptime.saturating_sub(outage.since).as_secs()),
            registered: false,
            client_id: client_id.to_owned(),
            fix: FixStatus::of(now, situation),
            last_known_time: situation
                .last_position()
                .filter(|_| situation.is_remembering())
                .map(|(fix, _)| fix.time),
            held_back: reporting.held_back(),
            criteria: reporting.trigger_ids(mode),
            configuration: reporting.origin(),
            reporting_cancelled: reporting.configuration().is_cancelled,
            aliases: spool.session().aliases.clone(),
            serving_cells: cells.iter().map(ToString::to_string).collect(),
            transfer: history.progress().map(|progress| TransferStatus {
                requested: progress.reply_to.is_some(),
                request_id: progress.reply_to.and_then(|reply_to| reply_to.request_id.clone()),
                sent: progress.sent,
                page_reports: progress.page_reports,
            }),
            unacknowledged: spool.live_count(),
            set_aside: counts.set_aside,
            of_other_identities: counts.of_others,
            discarded: spool.losses().total(),
            fixes: situation.fixes,
            reports: spool.created(),
            delivered_live,
            delivered_history,
        }
    }
}

pub(super) fn why_off_network(link: &Link) -> Option<String> {
    let first_contact = || "the server has yet to answer the first call".into();
    link.outage().map(|outage| outage.reason.clone()).or(link.is_starting().then(first_contact))
}

impl FixStatus {
    fn of(now: Now, situation: &Situation) -> Option<Self> {
        let fix = situation.fix()?;
        Some(Self {
            time: fix.time,
            lat: fix.position.lat(),
            lon: fix.position.lon(),
            age_s: situation.fix_age(now)?.as_millis() as f64 / 1000.0,
            fresh: situation.is_fresh(now),
            measurement_code: fix.measurement(),
            satellites_used: fix.satellites_used,
            fix_type: fix.fix_type.map(|fix_type| fix_type.name().into()),
            hdop: fix.hdop,
        })
    }
}
