//! The emergency alert procedure (TS 24.379 clause 12.1, TS 24.282 clause 16, TS 24.281 clause 11.2):
//! its two requests, and what the server makes of them. The core decides when each is sent.

use serde::{Deserialize, Serialize};
use tracing::info;

use super::client::Ended;
use super::context::{Context, Purpose};
use super::message::Message;
use super::transaction::Request;
use super::xml::{self, AlertNews};
use crate::agent::{AlarmState, AlertKind};
use crate::model::{Refusal, RefusalKind, Verdict};

/// How the alarm stands, for the status.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AlarmStanding {
    /// There is no group to alarm.
    NoGroup,
    Off,
    Raising,
    Refused,
    Raised,
    Confirmed,
    Cancelling,
    Cancelled,
}

#[derive(Default)]
pub(super) struct Alarm {
    /// The server's words, if it has refused the latest try that it answered.
    refusal: Option<String>,
    /// The receipt may come ahead of the 2xx.
    has_receipt: bool,
    was_cancelled: bool,
}

impl Alarm {
    pub fn standing(&self, state: AlarmState) -> (AlarmStanding, Option<String>) {
        let refusal = self.refusal.clone();
        match state {
            AlarmState::Off if self.was_cancelled => (AlarmStanding::Cancelled, None),
            AlarmState::Off => (AlarmStanding::Off, None),
            AlarmState::Raising if refusal.is_some() => (AlarmStanding::Refused, refusal),
            AlarmState::Raising => (AlarmStanding::Raising, None),
            AlarmState::Raised if self.has_receipt => (AlarmStanding::Confirmed, None),
            AlarmState::Raised => (AlarmStanding::Raised, None),
            AlarmState::Cancelling => (AlarmStanding::Cancelling, refusal),
        }
    }

    /// Each press needs a receipt of its own.
    pub fn note_press(&mut self) {
        *self = Self::default();
    }

    pub fn handle_news(&mut self, news: AlertNews, own_id: &str) {
        let is_own = |id: &str| uuid_of(id).eq_ignore_ascii_case(uuid_of(own_id));
        if let AlertNews::Receipt { is_of_cancel: false, client_id } = news
            && client_id.as_deref().is_none_or(is_own)
            && !std::mem::replace(&mut self.has_receipt, true)
        {
            info!("the server confirms the alarm");
        }
    }

    /// Gives the verdict for the core. `is_known` says that the request went on a connection that is
    /// registered and authorised. If so, a refusal that comes again is about the alarm, and not the device.
    pub fn handle_end(
        &mut self,
        kind: AlertKind,
        ended: &Ended<Purpose>,
        is_known: bool,
    ) -> Verdict {
        let status = ended.response.as_ref().and_then(Message::status);
        let (refusal, hint) = match (&ended.verdict, kind, status) {
            // A 404 says that there is nothing to cancel.
            (Verdict::Accepted, ..) | (_, AlertKind::Cancel, Some(404)) => {
                (self.refusal, self.was_cancelled) = (None, kind == AlertKind::Cancel);
                return Verdict::Accepted;
            }
            (Verdict::Refused(it), AlertKind::Alarm, Some(403)) => {
                (it, "; check that the user may alert sip.alert-group")
            }
            (Verdict::Refused(it), AlertKind::Alarm, Some(404)) => {
                (it, "; check that the server has the group in sip.alert-group")
            }
            (Verdict::Refused(it), ..) => (it, ""),
            (unanswered, ..) => return unanswered.clone(),
        };
        let answer = format!("{}{hint}", refusal.answer);
        let is_repeated = self.refusal.replace(answer.clone()).is_some_and(|it| it == answer);
        let kind = match refusal.kind {
            RefusalKind::NotRegistered if is_repeated && is_known => RefusalKind::Unavailable,
            kind => kind,
        };
        Verdict::Refused(Refusal { kind, answer, ..refusal.clone() })
    }
}

/// The MESSAGE that raises the alarm with this report, or that cancels it without one.
pub(super) fn request(context: &mut Context, report: Option<String>) -> Request {
    let Context { core, client, settings, .. } = context;
    let (service, group) = (settings.service, settings.alert_group.as_ref());
    let group = group.expect("only a group makes the alarm separate").to_string();
    let mut request = client.request("MESSAGE", settings.server.to_string());
    request.headers = format!(
        "Accept-Contact: *;{};require;explicit\r\nP-Preferred-Service: {}\r\n",
        service.icsi_tag(),
        service.icsi()
    );
    let info = xml::alert(service, &group, report.is_some(), &settings.client_id(core.client_id()));
    match report {
        Some(report) => request.set_parts(
            &client.identifiers.make(),
            [(service.info_media_type(), info), (service.location_media_type(), report)],
        ),
        None => request.set_body(&service.info_media_type(), info),
    }
    request
}

fn uuid_of(client_id: &str) -> &str {
    client_id.rsplit(':').next().unwrap_or_default()
}
