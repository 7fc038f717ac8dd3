//! `lmc export`.

use std::io::{self, BufWriter};
use std::ops::ControlFlow;
use std::path::Path;

use super::{AgentFile, Failure};
use crate::agent::store::{Exported, Owner, Store};
use crate::daemon::{Files, control};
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
}

pub(super) fn run(Args { file, format }: Args) -> Result<(), Failure> {
    let files = Files::load(&file.config)?;
    // A running agent may hold the last second in memory. With none, there is nothing to wait for.
    let _ = control::flush(&files.control_socket);
    let unreadable =
        |path: &Path, error| Failure::failed(format!("the store {}: {error}", path.display()));
    let mut stores = Vec::new();
    for path in &files.stores {
        stores.push((path, Store::open_read_only(path).map_err(|error| unreadable(path, error))?));
    }
    let user = Owner::of(&files.mc_service_ids);
    let mut track = TrackWriter::new(BufWriter::new(io::stdout().lock()), format);
    let mut written = Ok(());
    let read = stores.iter_mut().try_for_each(|(path, store)| {
        let read = store.export(|report| {
            if written.is_ok() {
                written = track.write(&point(report, &user));
            }
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        read.map_err(|error| unreadable(path, error))
    });
    written?;
    track.finish()?;
    read
}

fn point(Exported { recorded, owner, is_set_aside }: Exported, user: &Owner) -> Point {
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
        user: owner.0.into_iter().next(),
        kind: Some(kind),
        ..Point::default()
    }
}
