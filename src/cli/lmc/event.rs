//! `lmc event`.

use std::io::{self, Write};

use clap::builder::PossibleValuesParser;

use super::{AgentFile, Failure};
use crate::daemon::{Files, control};
use crate::model::Event;

/// Tell the running agent of an event
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    file: AgentFile,
    /// What happened
    #[arg(value_parser = PossibleValuesParser::new(Event::NAMES))]
    name: String,
    /// For alias-on and alias-off: alias. For radio: mcc, mnc, tac, eci, nci, neighbour-eci,
    /// neighbour-nci, mbms-sai, mbsfn-area, mbs-fsa, rat-change, rrc
    #[arg(value_name = "KEY=VALUE", value_parser = key_and_value)]
    keys: Vec<(String, String)>,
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
