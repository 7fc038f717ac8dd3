//! Reads and checks new requests and subscriptions (TS 23.280 clauses 10.9.2.3 and 10.9.2.13).

use std::cmp::Reverse;
use std::time::Duration;

use http::StatusCode;

use super::request::{HeldAnswer, Kind};
use super::resolve::{Resolved, resolve};
use super::target::{Progress, Target};
use crate::model::has_identity;
use crate::protocol::http::wire::information::{INFORMATION_API, InformationRequest};
use crate::protocol::http::wire::poll::POLLING_ROOT;
use crate::protocol::http::wire::request::RequestedHistory;
use crate::server::common::Context;
use crate::server::common::access::{Caller, forbidden};
use crate::server::common::incoming::{Incoming, created};
use crate::server::devices::{Configurations, DeviceKey, Devices};
use crate::server::store::Selection;
use crate::support::exchange::json_response;
use crate::support::json::Invalid;
use crate::support::problem::Problem;

const LONGEST_SUBSCRIPTION: Duration = Duration::from_secs(86_400);

/// A request or subscription that the caller may make, and that the server has yet to accept.
pub(crate) struct Draft {
    pub id: String,
    pub kind: Kind,
    pub asked: InformationRequest,
    pub resolved: Resolved,
    /// The subscription that it gives new terms.
    pub updates: Option<String>,
    pub answer: Option<HeldAnswer>,
}

impl Draft {
    pub fn request(
        cx: &mut Context,
        devices: &Devices,
        incoming: &Incoming,
    ) -> Result<Self, Problem> {
        let mut asked = InformationRequest { expires: None, ..read_body(cx, incoming)? };
        let kind = match asked {
            InformationRequest { history: Some(_), .. } => Kind::History,
            InformationRequest { status: Some(true), .. } => Kind::Status,
            _ => Kind::Location,
        };
        let resolved = resolve(cx, devices, &incoming.caller, &asked, kind)?;
        let id = cx.new_id();
        asked.ext.request_id = Some(id.clone());
        let uri = incoming.uri_of(&cx.settings, &format!("{INFORMATION_API}/requests/{id}"));
        let answer = HeldAnswer {
            ticket: incoming.ticket,
            response: created(&uri, &with_offer(&asked, &id)),
        };
        Ok(Self { id, kind, asked, resolved, updates: None, answer: Some(answer) })
    }

    pub fn subscription(
        cx: &mut Context,
        devices: &Devices,
        incoming: &Incoming,
        updates: Option<String>,
    ) -> Result<Self, Problem> {
        let asked = read_body(cx, incoming)?;
        let expires = match asked.expires {
            None => Err(Invalid::new("expTime", "is missing")),
            Some(time) if time <= cx.now.time => Err(Invalid::new("expTime", "is in the past")),
            Some(time) => Ok(time.min(cx.now.time + LONGEST_SUBSCRIPTION)),
        }?;
        let asked = InformationRequest {
            expires: Some(expires),
            refresh: false,
            history: None,
            status: None,
            ..asked
        };
        let mut resolved = resolve(cx, devices, &incoming.caller, &asked, Kind::Subscription)?;
        // A subscription is matched against each report, as aliases move between devices.
        resolved.targets.clear();
        let id = cx.new_id();
        let uri = incoming.uri_of(&cx.settings, &format!("{INFORMATION_API}/subscriptions/{id}"));
        let response = match &updates {
            Some(id) => json_response(StatusCode::OK, &with_offer(&asked, id)),
            None => created(&uri, &with_offer(&asked, &id)),
        };
        let answer = Some(HeldAnswer { ticket: incoming.ticket, response });
        Ok(Self { id, kind: Kind::Subscription, asked, resolved, updates, answer })
    }

    /// The console's request for this history of a device, or else for a new location.
    pub fn for_console(
        cx: &mut Context,
        caller: &Caller,
        key: DeviceKey,
        history: Option<RequestedHistory>,
    ) -> Self {
        let kind = if history.is_some() { Kind::History } else { Kind::Location };
        let mut asked = InformationRequest {
            users: vec![key.user.clone()],
            refresh: history.is_none(),
            history,
            ..InformationRequest::default()
        };
        asked.ext.requesting_mc_service_id = Some(caller.name().into());
        let mut resolved = Resolved::default();
        resolved.add(key);
        Self { id: cx.new_id(), kind, asked, resolved, updates: None, answer: None }
    }

    /// Takes out the targets, the one last heard from first, each with its selection of history.
    pub fn take_targets(
        &mut self,
        cx: &Context,
        devices: &Devices,
        configurations: &Configurations,
    ) -> Result<Vec<Target>, Problem> {
        let mut targets = Vec::from_iter(std::mem::take(&mut self.resolved.targets).into_values());
        targets.sort_by_key(|target| Reverse(devices.get(&target.device).map(|d| d.heard)));
        if let Some(history) = &self.asked.history {
            let filter = history.filter(&self.asked.ext.trigger_ids)?;
            for target in &mut targets {
                let kinds = configurations.trigger_kinds(&cx.settings, &target.device.user);
                target.history = Some(Progress::new(&filter, Selection::new(&filter, &kinds)));
            }
        }
        Ok(targets)
    }
}

/// Any requester may poll, as only trying shows whether it can be called.
fn with_offer(asked: &InformationRequest, id: &str) -> InformationRequest {
    let mut answer = asked.clone();
    answer.ext.poll_id = Some(id.into());
    answer
}

/// Reads the body, and makes its `ext` say who really asks.
fn read_body(cx: &Context, incoming: &Incoming) -> Result<InformationRequest, Problem> {
    let mut asked: InformationRequest = incoming.read()?;
    asked.check()?;
    let member = "locationNotificationUri";
    if asked.notification_uri != POLLING_ROOT {
        cx.settings.check_callback(
            &incoming.caller,
            incoming.peer,
            member,
            &asked.notification_uri,
        )?;
    }
    let ext = &mut asked.ext;
    (ext.request_id, ext.poll_id, ext.cancelled) = (None, None, None);
    let named = &mut ext.requesting_mc_service_id;
    match &incoming.caller {
        // Only a partner may name another user as the requester.
        Caller::User(user) if !named.as_ref().is_some_and(|id| has_identity(&user.ids, id)) => {
            *named = Some(user.name().clone());
        }
        Caller::Partner(_) if named.as_ref().is_some_and(|id| cx.settings.is_local(id)) => {
            return Err(forbidden(
                "ext.requestingMcServiceId: a user of this system, not the partner's",
            ));
        }
        _ => {}
    }
    Ok(asked)
}
