//! The console: its files, which hold no data, and the calls that its script makes with a token.

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

use super::Server;
use super::access::{forbidden, not_found};
use super::device::{Device, DeviceKey};
use super::order::{Kind, Stage};
use super::route::Visit;
use super::target::Targets;
use crate::protocol::http::wire::information::{Cancellation, Enquiry};
use crate::support::exchange::{Response, empty_response, json_response};
use crate::support::problem::Problem;
use crate::support::web;

const TRACK_REPORTS_AT_ONCE: u32 = 5000;
const POLICY: &str =
    "default-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'";

/// The media type and the text of the file at a path.
pub(super) fn file_at(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" | "/console" | "/console/" => ("text/html; charset=utf-8", web::CONSOLE_HTML),
        "/console/console.js" => ("text/javascript; charset=utf-8", web::CONSOLE_JS),
        "/console/track.js" => ("text/javascript; charset=utf-8", web::TRACK_JS),
        "/console/console.css" => ("text/css; charset=utf-8", web::CONSOLE_CSS),
        "/console/style.css" => ("text/css; charset=utf-8", web::STYLE_CSS),
        _ => return None,
    })
}

pub(super) fn file_response((media_type, text): (&'static str, &str)) -> Response {
    let mut response = Response::new(text.into());
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-cache"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn uncached(body: &Value) -> Response {
    let mut response = json_response(StatusCode::OK, body);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

impl Server {
    pub(super) fn list_devices(&self, visit: &Visit) -> Result<Response, Problem> {
        let user = visit.caller.user()?;
        let shown = self
            .state
            .devices
            .iter()
            .filter(|(key, _)| self.user_for(&visit.caller, &key.user).is_ok());
        let devices: Vec<_> =
            shown.map(|(key, device)| self.describe_device(key, device)).collect();
        Ok(uncached(&json!({ "user": user.name(), "devices": devices })))
    }

    fn describe_device(&self, key: &DeviceKey, device: &Device) -> Value {
        let link = match device.reachable(self.now.time) {
            Some(_) if device.line.has_failed() => "out of reach",
            _ if device.is_registered(self.now.time) => "registered",
            _ => "not registered",
        };
        let history = match &device.transfer {
            Some(_) if !device.line.has_failed() => Some("transferring"),
            _ => (device.owed.fetch || !self.history_legs(key).is_empty()).then_some("waiting"),
        };
        let said = &device.said;
        json!({
            "number": device.number, "user": key.user, "label": said.label, "aliases": said.aliases,
            "link": link, "emergency": said.in_emergency,
            "current": said.current, "backlog": said.backlog, "history": history,
        })
    }

    /// The reports that have arrived since `after`, or else the latest to arrive.
    pub(super) fn track(&mut self, visit: &Visit, number: &str) -> Result<Response, Problem> {
        let (_, number) = self.shown_device(visit, number)?;
        let after = visit.query("after").and_then(|after| after.parse().ok());
        let arrivals = self.store.arrivals(number, after, TRACK_REPORTS_AT_ONCE);
        let next = arrivals.last().map(|arrival| arrival.seq).or(after);
        let reports =
            arrivals.iter().map(|a| json!({ "history": a.is_history, "report": a.report }));
        Ok(uncached(&json!({ "next": next, "reports": Vec::from_iter(reports) })))
    }

    pub(super) fn fetch_for_console(
        &mut self,
        visit: &Visit,
        number: &str,
    ) -> Result<Response, Problem> {
        self.console_order(visit, number)?;
        Ok(empty_response(StatusCode::NO_CONTENT))
    }

    /// With no request of its own open, this still stops `fetch-history` and automatic upload.
    pub(super) fn cancel_for_console(
        &mut self,
        visit: &Visit,
        number: &str,
    ) -> Result<(), Problem> {
        let id = self.console_order(visit, number)?;
        self.cancel(visit.ticket, &id, Cancellation::Both);
        Ok(())
    }

    /// The caller's request for all of a device's history, which is made if none is open.
    fn console_order(&mut self, visit: &Visit, number: &str) -> Result<String, Problem> {
        let (key, _) = self.shown_device(visit, number)?;
        let mut open = self.state.orders.keys_where(|_, order| {
            let is_own = order.is_from_console() && order.owner == visit.caller.name();
            is_own && order.stage == Stage::Open && order.legs.iter().any(|leg| leg.device == key)
        });
        if let Some(id) = open.pop() {
            return Ok(id);
        }
        let mut asked = Enquiry {
            users: vec![key.user.clone()],
            history: Some(Default::default()),
            ..Enquiry::default()
        };
        asked.ext.requesting_mc_service_id = Some(visit.caller.name().into());
        let mut targets = Targets::default();
        targets.add(key);
        let id = self.new_id();
        let order = self.new_order(&visit.caller, Kind::History, asked, targets, None)?;
        self.take_on(&id, order, None);
        Ok(id)
    }

    fn shown_device(&self, visit: &Visit, number: &str) -> Result<(DeviceKey, i64), Problem> {
        visit.caller.user()?;
        let found =
            self.state.devices.iter().find(|(_, device)| number.parse() == Ok(device.number));
        let (key, device) = found.ok_or_else(|| not_found("no such device"))?;
        self.user_for(&visit.caller, &key.user)
            .map_err(|_| forbidden("this caller may not locate this device"))?;
        Ok((key.clone(), device.number))
    }
}
