//! One snapshot of the agent, for `lmc status` and the metrics.

use serde::{Deserialize, Serialize};

use super::{Agent, Now};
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
    /// What else needs attention, in plain words.
    pub problems: Vec<String>,
    pub(crate) off_network_s: Option<u64>,
    pub(crate) registered: bool,
    pub(crate) client_id: String,
    pub(crate) fix: Option<FixStatus>,
    /// The ids of the triggers in force.
    pub(crate) criteria: Vec<String>,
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
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TransferStatus {
    pub requested: bool,
    pub request_id: Option<String>,
    pub sent: u64,
    pub page_reports: usize,
}

impl Agent {
    /// Reads no disk, so it may be called as often as wanted.
    pub fn status(&self, now: Now) -> Status {
        let (tally, session, outage) =
            (self.ledger.tally(), self.ledger.session(), self.link.outage());
        let first_contact =
            self.link.is_starting().then_some("the server has yet to answer the first call");
        Status {
            link: if self.link.is_on() { LinkState::OnNetwork } else { LinkState::OffNetwork },
            reason: outage.map(|(_, reason)| reason).or(first_contact).map(str::to_owned),
            stored: tally.offered,
            losses: self.ledger.losses(),
            emergency: session.is_emergency,
            problems: self.problems(),
            off_network_s: outage.map(|(since, _)| now.uptime.saturating_sub(since).as_secs()),
            registered: self.registrar.is_registered(now.uptime),
            client_id: self.client_id.clone(),
            fix: self.fix_status(now),
            criteria: self.trigger_ids_in_force(),
            reporting_cancelled: self.configuration.is_cancelled,
            aliases: session.aliases.clone(),
            serving_cells: self
                .situation
                .radio
                .coverage()
                .serving
                .iter()
                .map(ToString::to_string)
                .collect(),
            transfer: self.history.current().map(|transfer| TransferStatus {
                requested: transfer.answering.is_some(),
                request_id: transfer
                    .answering
                    .as_ref()
                    .and_then(|answering| answering.request_id.clone()),
                sent: transfer.sent,
                page_reports: self.history.page_size.reports(),
            }),
            unacknowledged: self.ledger.live_count(),
            set_aside: tally.set_aside,
            of_other_identities: tally.of_others,
            discarded: self.ledger.losses().total(),
            fixes: self.situation.fixes,
            reports: self.ledger.created(),
            delivered_live: self.delivered_live,
            delivered_history: self.history.delivered,
        }
    }

    fn fix_status(&self, now: Now) -> Option<FixStatus> {
        let fix = self.situation.fix()?;
        Some(FixStatus {
            time: fix.time,
            lat: fix.position.lat(),
            lon: fix.position.lon(),
            age_s: self.situation.fix_age(now)?.as_millis() as f64 / 1000.0,
            fresh: self.situation.measurement(now) != Some(Measurement::LastKnown),
        })
    }

    fn problems(&self) -> Vec<String> {
        let disk =
            self.ledger.problem().map(|problem| format!("the store cannot be written: {problem}"));
        let pages = self
            .history
            .refusal
            .as_ref()
            .map(|refusal| format!("the server refuses history: {refusal}"));
        [disk, pages, self.registrar.configuration_problem.clone()].into_iter().flatten().collect()
    }
}
