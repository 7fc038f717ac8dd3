//! `lmc demo`: a replay of files that are built into the program.

use std::fs;
use std::path::PathBuf;

use super::Failure;
use super::replay::{self, Output};
use crate::input::log::{LogOptions, LogReader};
use crate::tools::sim::Scenario;

const FILES: [(&str, &str); 3] = [
    ("drive.nmea", include_str!("../../../../config/demo/drive.nmea")),
    ("scenario.toml", include_str!("../../../../config/demo/scenario.toml")),
    ("reporting.json", include_str!("../../../../config/demo/reporting.json")),
];

/// Replay a synthetic drive with an outage, an emergency and a cancelled history transfer
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write the page, and the log and scenario to start your own from
    #[arg(long, value_name = "DIR", default_value = "replay")]
    out: PathBuf,
}

pub(super) fn run(Args { out }: Args) -> Result<(), Failure> {
    let cannot_write =
        |error| Failure::failed(format!("cannot write to {}: {error}", out.display()));
    let own = tempfile::tempdir()?;
    fs::create_dir_all(&out).map_err(cannot_write)?;
    for (name, text) in FILES {
        fs::write(own.path().join(name), text)?;
        // A copy that is there may have been edited.
        if !out.join(name).exists() {
            fs::write(out.join(name), text).map_err(cannot_write)?;
        }
    }
    let log = LogReader::open(&own.path().join("drive.nmea"), LogOptions::default())?;
    let scenario = Scenario::load(&own.path().join("scenario.toml"))?;
    replay::play(
        log,
        scenario,
        &Output { out: Some(out), ..Output::default() },
        "a synthetic ambulance drive",
    )
}
