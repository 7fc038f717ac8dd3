//! A scenario's events.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::{Scenario, load_named};
use crate::model::Event;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::request::LocationRequest;
use crate::support::file::{FileError, TextFile};
use crate::support::json;
use crate::support::json::Invalid;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

const OWN_NAMES: &str = "link-blackhole, link-restore, restart, power-cut, restart-server, \
                         server-refuses, server-accepts, request-location, \
                         request-status, request-history, cancel-history, configure";
const FILTER_MEMBERS: [&str; 5] =
    ["numberOfReports", "startTime", "endTime", "triggerCriteria", "minimumIntervalLength"];

#[derive(Debug, Clone)]
pub(crate) enum Action {
    /// Tells the agent. `link-down` and `link-up` act on the link too.
    Tell(Event),
    /// Cuts the link and tells nobody.
    Blackhole,
    /// Mends the link and tells nobody.
    Restore,
    Restart,
    /// Restarts the agent without letting it stop.
    PowerCut,
    RestartServer,
    ServerRefuses(ServerFault),
    /// Ends the faults of these kinds of call.
    ServerAccepts(&'static [CallKind]),
    Ask(Box<LocationRequest>),
    Configure(ConfigurationDocument),
}

/// An event, with the name that its author knows it by.
pub(in crate::tools::sim) struct Scheduled {
    pub at: Duration,
    pub name: String,
    pub action: Action,
}

pub(super) fn read(
    file: &TextFile,
    index: usize,
    table: toml::Table,
) -> Result<Scheduled, FileError> {
    let mut keys = Keys {
        file,
        index,
        members: table.into_iter().map(|(key, value)| (key, to_json(value))).collect(),
    };
    let at = Scenario::parse_time(&keys.text("at")?).map_err(|why| keys.fault("at", why))?;
    let name = keys.text("do")?;
    let action = match name.as_str() {
        "link-blackhole" => Action::Blackhole,
        "link-restore" => Action::Restore,
        "restart" => Action::Restart,
        "power-cut" => Action::PowerCut,
        "restart-server" => Action::RestartServer,
        "server-refuses" => Action::ServerRefuses(ServerFault {
            kinds: keys.call_kinds()?,
            answer: keys.wrong_answer()?,
        }),
        "server-accepts" => Action::ServerAccepts(keys.call_kinds()?),
        "configure" if !keys.members.contains_key("body") => {
            return Err(keys.fault("body", "is missing"));
        }
        "configure" => keys.body(|body| {
            let document = ConfigurationDocument::from(Value::Object(body));
            document.check_strictly().map(|()| Action::Configure(document))
        })?,
        "request-location" | "request-status" | "request-history" | "cancel-history" => {
            keys.body(|body| request(&name, index, body))?
        }
        _ if Event::NAMES.contains(&name.as_str()) => {
            let event = Event::from_members(&name, &std::mem::take(&mut keys.members));
            Action::Tell(
                event.map_err(|error| keys.fault(error.key.as_deref().unwrap_or("do"), &error))?,
            )
        }
        _ => {
            return Err(keys.fault(
                "do",
                format!(
                    "unknown event {name:?}; there are {}, {OWN_NAMES}",
                    Event::NAMES.join(", ")
                ),
            ));
        }
    };
    match keys.members.keys().next() {
        Some(key) => Err(keys.fault(key, format!("{name} has no such key"))),
        None => Ok(Scheduled { at, name, action }),
    }
}

/// An event's keys. Those still left after reading are unknown.
struct Keys<'a> {
    file: &'a TextFile,
    index: usize,
    members: Map<String, Value>,
}

impl Keys<'_> {
    fn key(&self, name: &str) -> String {
        format!("event.{}.{name}", self.index)
    }

    fn fault(&self, name: &str, reason: impl fmt::Display) -> FileError {
        self.file.fault(&self.key(name), reason)
    }

    fn call_kinds(&mut self) -> Result<&'static [CallKind], FileError> {
        let what =
            if self.members.contains_key("what") { self.text("what")? } else { "all".into() };
        let group = CallKind::GROUPS.into_iter().find(|(name, _)| *name == what);
        let names = || CallKind::GROUPS.map(|(name, _)| name).join(", ");
        group
            .map(|(_, kinds)| kinds)
            .ok_or_else(|| self.fault("what", format!("must be one of {}", names())))
    }

    fn wrong_answer(&mut self) -> Result<WrongAnswer, FileError> {
        let status = self.members.remove("status").unwrap_or(500.into());
        match status.as_str() {
            Some("close") => return Ok(WrongAnswer::Close),
            Some("close-idle") => return Ok(WrongAnswer::CloseIdle),
            _ => {}
        }
        let status = (status.as_u64().filter(|code| (300..600).contains(code)))
            .and_then(|code| StatusCode::from_u16(code as u16).ok())
            .ok_or_else(|| {
                self.fault("status", r#"must be from 300 to 599, "close" or "close-idle""#)
            })?;
        let retry_after = self.members.contains_key("retry-after").then(|| {
            let text = self.text("retry-after")?;
            Scenario::parse_time(&text).map_err(|why| self.fault("retry-after", why))
        });
        Ok(WrongAnswer::Status { status, retry_after: retry_after.transpose()?, body: None })
    }

    fn text(&mut self, name: &str) -> Result<String, FileError> {
        match self.members.remove(name) {
            Some(Value::String(text)) => Ok(text),
            Some(other) => Ok(other.to_string()),
            None => Err(self.fault(name, "is missing")),
        }
    }

    /// The body is a table, JSON in a string, or the name of a JSON file.
    fn body(
        &mut self,
        read: impl FnOnce(Map<String, Value>) -> Result<Action, Invalid>,
    ) -> Result<Action, FileError> {
        let action = match self.members.remove("body") {
            None => read(Map::new()),
            Some(Value::Object(members)) => read(members),
            Some(Value::String(text)) if text.trim_start().starts_with('{') => {
                json::decode(text.as_bytes()).and_then(read)
            }
            Some(Value::String(path)) => {
                let file =
                    load_named(self.file, &self.key("body"), Path::new(&path), TextFile::read)?;
                return json::decode(file.text.as_bytes())
                    .and_then(read)
                    .map_err(|invalid| invalid.in_file(&file));
            }
            Some(_) => Err(Invalid::new("", "must be a table, JSON in a string, or a file's name")),
        };
        action.map_err(|Invalid { member, reason, .. }| {
            self.fault(&[vec!["body".to_owned()], member].concat().join("."), reason)
        })
    }
}

/// The body is a LocationRequest, to which the event's name adds. A history filter may stand at its top.
fn request(name: &str, index: usize, mut body: Map<String, Value>) -> Result<Action, Invalid> {
    if name == "request-history" && !body.contains_key("requestLocationHistory") {
        let filter =
            FILTER_MEMBERS.iter().filter_map(|member| body.remove_entry(*member)).collect();
        body.insert("requestLocationHistory".into(), Value::Object(filter));
    }
    let mut request = LocationRequest::from_own_file(&Value::Object(body))?;
    match name {
        "cancel-history" => request.ext.cancel_history = true,
        "request-status" => request.request_history_status = Some(true),
        _ => {}
    }
    if !request.ext.cancel_history {
        request.request_id.get_or_insert_with(|| format!("event-{index}"));
    }
    Ok(Action::Ask(Box::new(request)))
}

/// Serde would turn a TOML date into an object.
fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(table) => {
            table.into_iter().map(|(key, value)| (key, to_json(value))).collect()
        }
        plain => json!(plain),
    }
}
