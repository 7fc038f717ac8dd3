//! `lmc export`.

use std::io::{self, BufWriter};
use std::ops::ControlFlow;

use super::{AgentFile, Failure};
use crate::agent::store::{Exported, Owner, Store};
use crate::daemon::{Files, control};
use crate::protocol::http::wire::location::HistoryEvent;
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
        |error| Failure::failed(format!("the store {}: {error}", files.store.display()));
    let mut store = Store::open_read_only(&files.store).map_err(unreadable)?;
    let user = Owner::of(&files.mc_service_ids);
    let mut track = TrackWriter::new(BufWriter::new(io::stdout().lock()), format);
    let mut written = Ok(());
    let read = store.export(|report| {
        written = track.write(&point(report, &user));
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    written?;
    track.finish()?;
    read.map_err(unreadable)
}

fn point(Exported { recorded, owner, is_set_aside }: Exported, user: &Owner) -> Point {
    let kind = match (user.includes(&owner), is_set_aside) {
        (false, _) => "other-identity",
        (true, true) => "set-aside",
        (true, false) => "stored",
    };
    Point {
        user: owner.0.into_iter().next(),
        kind: Some(kind),
        ..Point::from(&HistoryEvent::from(&recorded))
    }
}
