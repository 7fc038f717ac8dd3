//! `lmc event`.

use std::ffi::OsStr;
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue};

use super::alert::Alert;
use super::{AgentFile, Failure};
use crate::daemon::Files;
use crate::daemon::control::Client;
use crate::model::Event;

/// Tell the running agent of an event
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    file: AgentFile,
    /// What happened
    #[arg(value_parser = EventName)]
    name: String,
    /// For alias-on and alias-off: alias. For radio: mcc, mnc, tac, eci, nci, neighbour-eci,
    /// neighbour-nci, mbms-sai, mbsfn-area, mbs-fsa, rat-change, rrc
    #[arg(value_name = "KEY=VALUE", value_parser = key_and_value)]
    keys: Vec<(String, String)>,
    /// For an emergency: succeed only once a server has acknowledged the alert, and fail after this
    /// long, as in 30s
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
}

/// Takes the names of events. Clap alone suggests by spelling, and so `emergency-end` for `emergency`.
#[derive(Clone)]
struct EventName;

impl TypedValueParser for EventName {
    type Value = String;

    fn parse_ref(
        &self,
        command: &clap::Command,
        argument: Option<&clap::Arg>,
        typed: &OsStr,
    ) -> Result<String, clap::Error> {
        let parsed = PossibleValuesParser::new(Event::NAMES).parse_ref(command, argument, typed);
        parsed.map_err(|mut error| {
            let by_spelling = error.get(ContextKind::SuggestedValue).map(ToString::to_string);
            if let Some(name) = meant(&typed.to_string_lossy().to_lowercase(), by_spelling) {
                error.insert(ContextKind::SuggestedValue, ContextValue::String(name));
            }
            error
        })
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(Event::NAMES.into_iter().map(PossibleValue::new)))
    }
}

/// Never the end of an emergency for its start, nor the other way round.
fn meant(typed: &str, by_spelling: Option<String>) -> Option<String> {
    const ENDINGS: [&str; 6] = ["end", "off", "stop", "over", "cancel", "clear"];
    let whole = Event::NAMES.into_iter().find(|name| name.contains(typed));
    let name = whole.map(str::to_owned).or(by_spelling)?;
    let is_ending = ENDINGS.iter().any(|word| typed.contains(word));
    Some(match name.as_str() {
        "emergency-end" if !is_ending => "emergency-alert".into(),
        _ if name.starts_with("emergency-") && is_ending => "emergency-end".into(),
        _ => name,
    })
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("expected KEY=VALUE")
}

pub(super) fn run(Args { file, name, keys, wait }: Args) -> Result<(), Failure> {
    let event = Event::parse(&name, keys.iter().map(|(key, value)| (key.as_str(), value.as_str())));
    let is_alert = matches!(event.map_err(Failure::usage)?, Event::Emergency(_));
    if wait.is_some() && !is_alert {
        return Err(Failure::usage(format!("--wait is for an alert, and {name} raises none")));
    }
    let socket = &Files::load(&file.config)?.control_socket;
    match wait {
        Some(wait) => Alert::new(socket, &name).raise_and_wait(wait),
        None if is_alert => Alert::new(socket, &name).raise(),
        None => Client::connect(socket, Client::ANSWER_TIMEOUT)
            .and_then(|mut agent| agent.tell(&name, &keys))
            .map(drop)
            .map_err(Failure::failed),
    }
}
