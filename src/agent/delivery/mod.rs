//! Which message goes out next, and what the verdict on it means for the link.

mod link;
mod outbox;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

pub(crate) use link::Link;
use outbox::Outbox;
use tracing::{info, warn};

use super::history::{History, SentPage};
use super::settings::Settings;
use super::spool::{Spool, Unreadable};
use crate::model::{
    Cancelled, Configuration, HistoryFilter, Page, Recorded, RefusalKind, ReplyTo, Verdict,
};

/// A receiver that is running gives a fix within this.
const FIRST_FIX_WAIT: Duration = Duration::from_millis(1500);
/// Lets a burst pass before the server is told that it left history behind.
const ANNOUNCE_AFTER: Duration = Duration::from_secs(5);

/// Pairs a message with its verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MessageId(u64);

/// The kinds of message. Each has at most one in flight, and none waits for another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    Alert,
    Live,
    Status,
    Page,
}

impl fmt::Display for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Alert | Self::Live => "sending a report",
            Self::Status => "sending the status",
            Self::Page => "sending history",
        })
    }
}

/// What the server made of the adapter's registration.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Registration {
    /// It did not know the device before. `took` is the exchange's round trip.
    New {
        took: Duration,
    },
    Renewed,
    /// The adapter will register anew.
    Forgotten,
}

/// What to send. The core adds the current location to a status and to a page.
pub(super) enum Content {
    Report(Box<Recorded>, Option<ReplyTo>),
    Status,
    Page(Page, Option<ReplyTo>),
}

struct InFlight {
    lane: Lane,
    sent: Sent,
    sent_at: Duration,
    generation: u64,
}

enum Sent {
    Report(Recorded),
    Status { stored: u64 },
    Page(SentPage),
}

pub(super) struct Delivery {
    pub link: Link,
    pub history: History,
    pub delivered_live: u64,
    alerts: Outbox,
    live: Outbox,
    in_flight: BTreeMap<MessageId, InFlight>,
    messages_sent: u64,
    /// When to tell the server, while on network, of stored reports that it does not know of.
    announce_at: Option<Duration>,
    /// How many reports had been made when a request overtook the acknowledgement of the status.
    requested_early_at: Option<u64>,
    /// The status after a start should say where the device is, so it waits a moment for the receiver.
    first_fix_awaited_until: Duration,
}

impl Delivery {
    pub fn new(settings: &Settings, now: Duration) -> Self {
        Self {
            link: Link::new(settings.retry_max, settings.seeds.jitter),
            history: History::new(settings.capabilities, link::FIRST_RETRY, settings.retry_max),
            delivered_live: 0,
            alerts: Outbox::default(),
            live: Outbox::default(),
            in_flight: BTreeMap::new(),
            messages_sent: 0,
            announce_at: None,
            requested_early_at: None,
            first_fix_awaited_until: now + FIRST_FIX_WAIT,
        }
    }

    pub fn note_fix(&mut self) {
        self.first_fix_awaited_until = Duration::ZERO;
    }

    pub fn send_live(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        recorded: &Recorded,
        reply_to: Option<ReplyTo>,
    ) {
        let outbox = if recorded.report.is_alert() { &mut self.alerts } else { &mut self.live };
        outbox.push(now, recorded.id, reply_to);
        let shed = [self.alerts.shed(now), self.live.shed(now)].concat();
        if !shed.is_empty() {
            warn!("the link cannot keep up: {} live reports become history", shed.len());
            shed.into_iter().for_each(|id| spool.make_history(now, id));
            self.announce_at.get_or_insert(now + ANNOUNCE_AFTER);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.due_times().map(|(due, _)| due).min()
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
            && self.alerts.is_empty()
            && self.live.is_empty()
            && !self.history.is_running()
    }

    pub fn poll(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
    ) -> Option<(MessageId, Lane, Content)> {
        // The configuration may have changed during the outage, so this waits until it is settled.
        if self.link.is_on() && !self.link.is_configuring() {
            self.history.start_automatic_upload(now, spool, configuration);
        }
        let (_, lane) = self.due_times().find(|(due, _)| *due <= now)?;
        let (content, sent) = match lane {
            Lane::Alert | Lane::Live => {
                let outbox = if lane == Lane::Alert { &mut self.alerts } else { &mut self.live };
                let waiting = outbox.pop()?;
                let recorded = spool.live(waiting.id)?;
                let reply_to = waiting.reply_to.map(|reply_to| *reply_to);
                (Content::Report(recorded.clone().into(), reply_to), Sent::Report(recorded.clone()))
            }
            Lane::Status => {
                self.announce_at = None;
                self.link.begin_announcing(now);
                (Content::Status, Sent::Status { stored: spool.counts().offered })
            }
            Lane::Page => {
                let (sent, reply_to) = self.history.next_page(now, spool)?;
                (Content::Page(sent.page.clone(), reply_to), Sent::Page(sent))
            }
        };
        self.messages_sent += 1;
        let (id, generation) = (MessageId(self.messages_sent), self.link.generation());
        self.in_flight.insert(id, InFlight { lane, sent, sent_at: now, generation });
        Some((id, lane, content))
    }

    pub fn handle_verdict(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
        id: MessageId,
        verdict: &Verdict,
    ) {
        let Some(InFlight { lane, sent, sent_at, generation }) = self.in_flight.remove(&id) else {
            return;
        };
        let (took, is_current) =
            (now.saturating_sub(sent_at), generation == self.link.generation());
        match (sent, verdict) {
            // However late it comes, an acknowledgement is one.
            (Sent::Report(recorded), Verdict::Accepted) => {
                self.note_round_trip(took);
                self.delivered_live += 1;
                self.link.report_acknowledged();
                spool.acknowledge(now, vec![recorded]);
            }
            (Sent::Page(sent), Verdict::Accepted) => {
                let on_wire = took.saturating_sub(self.link.round_trip().unwrap_or_default());
                self.link.report_acknowledged();
                self.history.page_acknowledged(now, spool, sent, on_wire);
            }
            (Sent::Status { stored }, Verdict::Accepted) => {
                self.note_round_trip(took);
                if is_current {
                    self.status_acknowledged(now, spool, configuration, stored);
                }
            }
            (Sent::Page(sent), Verdict::Refused(refusal))
                if is_current
                    && !matches!(
                        refusal.kind,
                        RefusalKind::NotRegistered | RefusalKind::Unavailable
                    ) =>
            {
                self.history.page_refused(now, spool, sent, refusal);
            }
            (sent, _) => {
                // A live report may time out first because of this very page, so a late failure counts too.
                if let (Sent::Page(sent), Verdict::Unreachable(_)) = (sent, verdict) {
                    self.history.page_unanswered(&sent);
                }
                if let Some(cause) = verdict.cause().filter(|_| is_current) {
                    let reason = format!("{lane} failed: {cause}");
                    self.lose_link(now, spool, reason, verdict.retry_after());
                }
            }
        }
    }

    pub fn handle_registration(
        &mut self,
        now: Duration,
        spool: &Spool,
        registration: Registration,
    ) {
        if let Registration::New { took } = registration {
            self.note_round_trip(took);
        }
        self.link.end_registering(now);
        let has_stored = spool.counts().offered > 0;
        match registration {
            Registration::Forgotten => {}
            _ if self.link.is_starting() && !has_stored => self.link.come_on(now),
            // The server could not ask for what the last status announced.
            Registration::New { .. } if self.link.is_on() && has_stored => {
                self.announce_at = Some(now);
            }
            _ => {}
        }
    }

    /// Replaces the running transfer, and gives the first page for the answer.
    pub fn start_requested_transfer(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
        pace: Duration,
        reply_to: ReplyTo,
    ) -> Result<Page, Unreadable> {
        // The answer holds the same page, and on a slow link the two would time each other out.
        let starts_at = now + self.link.round_trip().unwrap_or_default();
        let page = self.history.start_requested(now, spool, filter, pace, reply_to, starts_at)?;
        self.requested_early_at = self.link.is_off().then(|| spool.created());
        Ok(page)
    }

    /// With a `request_id`, only the transfer of that request is stopped.
    pub fn cancel_history(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
        request_id: Option<&str>,
    ) -> Cancelled {
        let pages = self.in_flight.values().filter_map(|message| match &message.sent {
            Sent::Page(sent) => Some(sent),
            _ => None,
        });
        let cancelled = self.history.cancel(now, spool, configuration, request_id, pages);
        if !self.history.has_ordinary_transfer() {
            // The confirmation has the status, and another would only invite a new request.
            self.announce_at = None;
        }
        cancelled
    }

    pub fn lose_link(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        reason: String,
        retry_after: Option<Duration>,
    ) {
        self.link.fail(now, reason, retry_after);
        self.stop_sending(now, spool);
    }

    pub fn go_down(&mut self, now: Duration, spool: &mut Spool) {
        self.link.go_down(now);
        self.stop_sending(now, spool);
    }

    pub fn stop(&mut self, now: Duration, spool: &mut Spool) {
        self.link.close(now);
        self.stop_sending(now, spool);
    }

    /// The lanes that are free and have something to send, most important first, each with when.
    fn due_times(&self) -> impl Iterator<Item = (Duration, Lane)> {
        let at_once = |outbox: &Outbox| (!outbox.is_empty()).then_some(Duration::ZERO);
        let on_network = [
            (at_once(&self.alerts), Lane::Alert),
            (at_once(&self.live), Lane::Live),
            (self.announce_at.filter(|_| !self.history.is_running()), Lane::Status),
            (self.history.next_page_at(), Lane::Page),
        ];
        let on_network =
            on_network.into_iter().filter(|(_, lane)| self.link.is_on() && !self.is_busy(*lane));
        let return_at = self.link.retry_at().map(|at| {
            let can_wait = self.link.is_starting() && self.alerts.is_empty();
            if can_wait { at.max(self.first_fix_awaited_until) } else { at }
        });
        on_network.chain([(return_at, Lane::Status)]).filter_map(|(due, lane)| Some((due?, lane)))
    }

    fn is_busy(&self, lane: Lane) -> bool {
        let generation = self.link.generation();
        self.in_flight.values().any(|sent| sent.lane == lane && sent.generation == generation)
    }

    fn note_round_trip(&mut self, took: Duration) {
        if !self.link.is_on() {
            self.history.note_new_link(took);
        }
        self.link.note_round_trip(took);
    }

    fn status_acknowledged(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
        stored: u64,
    ) {
        if !self.link.is_on() {
            self.link.come_on(now);
        }
        info!("told the server of {stored} stored reports");
        // Reports stored while the status was on its way are left behind by a server that heard of
        // none, or that has asked already.
        let has_asked_too_soon =
            self.requested_early_at.take().is_some_and(|made| made < spool.created());
        if (stored == 0 || has_asked_too_soon) && spool.counts().offered > 0 {
            self.announce_at = Some(now);
        }
        self.history.consider_upload();
        if !configuration.is_cancelled {
            self.history.start_alert_transfer(now, spool);
        }
    }

    fn stop_sending(&mut self, now: Duration, spool: &mut Spool) {
        (self.alerts, self.live, self.announce_at) = Default::default();
        spool.make_all_history(now);
        self.history.end_transfers();
    }
}
