//! What happened in a replay: sentences for people, and the series that report.html draws.

use std::time::Duration;

use serde::Serialize;

use super::message::Message;
use super::scenario::Action;
use crate::model::{Event, TriggerKind};
use crate::protocol::http::Agent;
use crate::protocol::http::wire::location::{HistoryCancelled, UeLocation};
use crate::protocol::http::wire::request::LocationRequest;
use crate::support::words::count;

const LINK_IS_BACK: &str = "The link is back.";

/// All times are seconds since the log's first epoch.
#[derive(Default, Serialize)]
pub(crate) struct Timeline {
    pub story: Vec<Line>,
    /// Each change of the link itself: `up`, `down` or `silent`.
    link: Vec<(f64, &'static str)>,
    /// Each change of what the agent believes.
    on_network: Vec<(f64, bool)>,
    backlog: Vec<(f64, u64)>,
    /// Each published page: its reports, and whether it arrived.
    pages: Vec<(f64, usize, bool)>,
    end: f64,
    /// The story's line for the running transfer, with its reports and pages so far.
    #[serde(skip)]
    transfer: Option<(usize, usize, usize)>,
}

#[derive(Serialize)]
pub(crate) struct Line {
    pub at: f64,
    pub text: String,
    /// How the timeline marks it, if at all.
    mark: Option<&'static str>,
}

fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1000.0
}

impl Timeline {
    pub(super) fn on_action(&mut self, now: Duration, action: &Action) {
        let (text, link) = match action {
            Action::Tell(Event::Emergency(emergency)) => {
                return self.add_line(
                    now,
                    format!("An emergency begins: {}.", emergency.name()),
                    Some("emergency"),
                );
            }
            Action::Tell(Event::EmergencyEnd) => ("The emergency ends.", None),
            Action::Tell(Event::LinkDown) => ("The link goes down.", Some("down")),
            Action::Tell(Event::LinkUp) => (LINK_IS_BACK, Some("up")),
            Action::Blackhole if self.is_just_back(now) => {
                self.link.pop();
                self.story.pop();
                ("The agent is told that the link is back, but it is silent.", Some("silent"))
            }
            Action::Blackhole => ("The link goes silent, and nobody is told.", Some("silent")),
            Action::Restore => ("The link is back, and nobody is told.", Some("up")),
            Action::Restart => ("The agent restarts.", None),
            Action::PowerCut => ("The device loses power, and starts again.", None),
            Action::RestartServer => ("The server restarts.", None),
            Action::ServerRefuses(_) => ("The server begins to refuse calls.", None),
            Action::ServerAccepts(_) => ("The server takes calls again.", None),
            Action::Configure(_) => ("The server gets a new configuration for the device.", None),
            Action::Tell(_) | Action::Ask(_) => return,
        };
        // An outage that begins within one of its kind changes nothing.
        if matches!(link, Some("down" | "silent")) && link == self.link.last().map(|(_, it)| *it) {
            return;
        }
        self.link.extend(link.map(|condition| (seconds(now), condition)));
        self.add_line(now, text.into(), None);
    }

    fn is_just_back(&self, now: Duration) -> bool {
        self.story.last().is_some_and(|line| line.at == seconds(now) && line.text == LINK_IS_BACK)
    }

    pub(super) fn on_idle(&mut self, now: Duration, agent: &Agent) {
        let (at, is_on, stored) =
            (seconds(now), agent.core().link().is_on(), agent.core().stored());
        if self.on_network.last().is_none_or(|(_, was_on)| *was_on != is_on) {
            self.on_network.push((at, is_on));
            if !is_on {
                self.add_line(
                    now,
                    "The agent is off network, and stores its reports.".into(),
                    None,
                );
            }
        }
        if self.backlog.last().is_none_or(|(_, before)| *before != stored) {
            self.backlog.push((at, stored));
        }
        self.end = at;
    }

    pub(super) fn end_log(&mut self, now: Duration) {
        self.add_line(now, "The log ends, and no more triggers fire.".into(), None);
    }

    pub(super) fn give_up(&mut self) {
        let text = "The replay gives up: calls keep failing on this link.".into();
        self.story.push(Line { at: self.end, text, mark: None });
    }

    /// A request has reached the agent.
    pub(super) fn on_request(&mut self, now: Duration, request: &LocationRequest) {
        let (text, mark) = match &request.request_location_history {
            _ if request.ext.cancel_history => return,
            Some(history) if history.number_of_reports == Some(0) => return,
            Some(_) => ("The server asks for history.", Some("request")),
            None if request.request_history_status == Some(true) => {
                ("The server asks what is stored.", None)
            }
            None => ("The server asks where the device is.", None),
        };
        self.add_line(now, text.into(), mark);
    }

    /// `location` is the content of `message`, which has arrived or is lost.
    pub(super) fn on_location(
        &mut self,
        now: Duration,
        message: &Message,
        location: &UeLocation,
        is_delivered: bool,
    ) {
        if let Some(reports) = location.location_history_data.as_ref().filter(|_| message.is_call())
        {
            self.pages.push((seconds(now), reports.len(), is_delivered));
            if is_delivered {
                self.page_arrived(now, location, reports.len());
            }
        } else if let Some(HistoryCancelled { sent, remaining }) = location.ext.history_cancelled {
            let text = format!(
                "The server cancels. The agent confirms: {sent} sent, {remaining} still stored."
            );
            self.add_line(now, text, Some("cancel"));
        } else if let Some(status) =
            location.location_history_status.as_ref().filter(|_| is_delivered)
            && location.trigger_id.iter().any(|id| id.parse() == Ok(TriggerKind::Reconnected))
        {
            let text = format!(
                "The agent first says where it is now, and that it holds {}.",
                count(status.stored_reports, "report")
            );
            self.add_line(now, text, None);
        }
    }

    /// A transfer is one line, which grows with each page.
    fn page_arrived(&mut self, now: Duration, page: &UeLocation, reports: usize) {
        let is_first = page.ext.history_page.is_none_or(|page| page.number == 1);
        let (line, reports, pages) = match self.transfer.filter(|_| !is_first) {
            Some((line, before, pages)) => (line, before + reports, pages + 1),
            None => {
                self.add_line(now, String::new(), None);
                (self.story.len() - 1, reports, 1)
            }
        };
        self.transfer = Some((line, reports, pages));
        let mut events =
            page.location_history_data.iter().flatten().flat_map(|event| &event.trigger_id);
        let is_urgent = events.all(|id| matches!(id.parse(), Ok(TriggerKind::Emergency(_))));
        self.story[line].text = match page.report_id {
            None if is_urgent => {
                format!("It sends {} unasked.", count(reports, "stored emergency report"))
            }
            _ => format!(
                "It hands over {} in {}, newest first.",
                count(reports, "report"),
                count(pages, "page")
            ),
        };
    }

    fn add_line(&mut self, now: Duration, text: String, mark: Option<&'static str>) {
        self.story.push(Line { at: seconds(now), text, mark });
    }
}
