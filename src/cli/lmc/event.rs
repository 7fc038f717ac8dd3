//! `lmc event`.

use std::ffi::OsStr;
use std::io::{self, Write};

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue};

use super::{AgentFile, Failure};
use crate::daemon::{Files, control};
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

pub(super) fn run(Args { file, name, keys }: Args) -> Result<(), Failure> {
    Event::parse(&name, keys.iter().map(|(key, value)| (key.as_str(), value.as_str())))
        .map_err(Failure::usage)?;
    if !control::tell(&Files::load(&file.config)?.control_socket, &name, &keys)? {
        let why = "the server has cancelled reporting";
        writeln!(io::stderr(), "lmc: the alert is stored but not sent, because {why}")?;
    }
    Ok(())
}
