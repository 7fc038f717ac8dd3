//! `lmc export`.

use std::io::{self, BufWriter};
use std::ops::ControlFlow;
use std::path::Path;

use super::{AgentFile, Failure};
use crate::agent::store::{Exported, Owner, Store};
use crate::daemon::{Files, StoreFile, control};
use crate::model::{KMH_PER_MPS, Recorded};
use crate::support::export::{Format, Point, TrackWriter};

/// Print the stored reports, oldest first, whether or not the agent is running
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    file: AgentFile,
    /// How to write the reports
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
    /// Print only the reports for the destination of this table in the configuration
    #[arg(long, value_name = "TABLE")]
    destination: Option<String>,
}

pub(super) fn run(Args { file, format, destination }: Args) -> Result<(), Failure> {
    let files = Files::load(&file.config)?;
    // A running agent may hold the last second in memory. With none, there is nothing to wait for.
    let _ = control::flush(&files.control_socket);
    let unreadable =
        |path: &Path, error| Failure::failed(format!("the store {}: {error}", path.display()));
    let is_chosen = |it: &&StoreFile| destination.as_ref().is_none_or(|table| it.table == table);
    let mut chosen = Vec::from_iter(files.stores.iter().filter(is_chosen));
    // A destination that has just been added has no store yet.
    if chosen.iter().any(|it| it.path.exists()) {
        chosen.retain(|it| it.path.exists());
    } else if chosen.is_empty() {
        let known = Vec::from_iter(files.stores.iter().map(|it| it.table)).join(", ");
        let known = if known.is_empty() { "no destination".into() } else { known };
        return Err(Failure::failed(format!("there is no such store, only one for: {known}")));
    }
    let mut stores = Vec::new();
    for StoreFile { table, path, .. } in chosen {
        let store = Store::open_read_only(path).map_err(|error| unreadable(path, error))?;
        stores.push((*table, path, store));
    }
    let user = Owner::of(&files.mc_service_ids);
    let mut track = TrackWriter::new(BufWriter::new(io::stdout().lock()), format);
    if stores.len() > 1 {
        track = track.with_destinations();
    }
    let mut written = Ok(());
    let read = stores.iter_mut().try_for_each(|(table, path, store)| {
        let read = store.export(|report| {
            if written.is_ok() {
                let point = point(report, &user, files.ue_label.as_ref());
                written = track.write(&Point { destination: Some(table), ..point });
            }
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        read.map_err(|error| unreadable(path, error))
    });
    written?;
    track.finish()?;
    read
}

fn point(
    Exported { recorded, owner, is_set_aside }: Exported,
    user: &Owner,
    label: Option<&String>,
) -> Point {
    let kind = match (user.includes(&owner), is_set_aside) {
        (false, _) => "other-identity",
        (true, true) => "set-aside",
        (true, false) => "stored",
    };
    let Recorded { id, report } = recorded;
    let location = &report.location;
    Point {
        time: Some(report.time),
        position: location.position,
        alt_hae_m: location.altitude_m,
        speed_mps: location.velocity.map(|velocity| velocity.speed_kmh / KMH_PER_MPS),
        bearing_deg: location.velocity.map(|velocity| velocity.bearing_deg.into()),
        accuracy_m: location.accuracy_m,
        measurement: report.measurement,
        id: Some(id.to_string()),
        triggers: report.trigger_ids(),
        is_emergency: report.is_emergency,
        label: label.filter(|_| user.includes(&owner)).cloned(),
        user: owner.0.into_iter().next(),
        kind: Some(kind),
        ..Point::default()
    }
}
