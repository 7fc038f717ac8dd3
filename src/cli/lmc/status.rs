//! `lmc status`.

use std::io::{self, Write};
use std::time::Duration;

use super::{AgentFile, Failure};
use crate::agent::{LinkState, Origin, Status};
use crate::daemon::{Files, PROTOCOLS, Snapshot, control};
use crate::model::Measurement;
use crate::support::words::count;

/// Show what the running agent is doing
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    file: AgentFile,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(Args { file, json }: Args) -> Result<(), Failure> {
    let socket = Files::load(&file.config)?.control_socket;
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", control::status_as_told(&socket)?)?);
    }
    let snapshot = control::status(&socket)?;
    let mut all = lines(&snapshot);
    for (table, further) in snapshot.further_destinations() {
        all.push(("also to", table.into()));
        all.extend(lines(&further));
    }
    for (name, text) in all {
        // Trigger ids and aliases are other people's text, and must not steer a terminal.
        writeln!(out, "{name:<10} {}", text.replace(char::is_control, " "))?;
    }
    Ok(())
}

fn lines(snapshot: &Snapshot) -> Vec<(&'static str, String)> {
    let status = &snapshot.agent;
    let Status { reports, delivered_live, delivered_history, unacknowledged, .. } = status;
    let list = |items: &[String]| (!items.is_empty()).then(|| items.join(", "));
    let some =
        |number: u64, what| (number > 0).then(|| format!("{} {what}", count(number, "report")));
    let lines = [
        ("emergency", status.emergency.then(|| "on".into())),
        (
            "alerts",
            (status.alerts_waiting > 0).then(|| {
                format!("{} waiting for the server's acknowledgement", status.alerts_waiting)
            }),
        ),
        ("fix", Some(fix(status))),
        ("quality", list(&quality(status))),
        ("held back", (status.held_back.total() > 0).then(|| status.held_back.to_string())),
        ("cell", list(&status.serving_cells)),
        ("aliases", list(&status.aliases)),
        ("criteria", Some(list(&status.criteria).unwrap_or_else(|| no_criteria(status).into()))),
        (
            "fallback",
            (status.configuration == Origin::Fallback)
                .then(|| "in force, until a server gives a configuration".into()),
        ),
        ("stored", Some(count(status.stored, "report"))),
        (
            "transfer",
            status.transfer.as_ref().map(|t| {
                format!("{} sent, in pages of {}", count(t.sent, "report"), t.page_reports)
            }),
        ),
        (
            "reports",
            Some(format!(
                "{reports} since the start; {delivered_live} delivered live, {delivered_history} as history, {unacknowledged} on the way"
            )),
        ),
        ("dropped", Some(status.losses.to_string())),
        ("set aside", some(status.set_aside, "that the server refuses; see lmc export")),
        ("withheld", some(status.of_other_identities, "recorded under another identity")),
    ];
    let mut all = vec![("link", link(status))];
    all.extend(PROTOCOLS.iter().flat_map(|protocol| protocol.status_lines(snapshot)));
    all.extend(lines.into_iter().filter_map(|(name, text)| Some((name, text?))));
    all.extend(status.problems.iter().map(|problem| ("problem", problem.clone())));
    all
}

fn link(status: &Status) -> String {
    if status.link == LinkState::OnNetwork {
        return if status.registered { "on network" } else { "on network, but not registered" }
            .into();
    }
    let since = status
        .off_network_s
        .map(|s| format!(" for {}", humantime::format_duration(Duration::from_secs(s))));
    format!(
        "off network{}: {}",
        since.unwrap_or_default(),
        status.reason.as_deref().unwrap_or_default()
    )
}

fn fix(status: &Status) -> String {
    let Some(fix) = &status.fix else {
        let last_known =
            |time| format!("none yet; reports carry the last known position, of {time}");
        return status.last_known_time.map_or("none yet".into(), last_known);
    };
    let stale =
        if fix.fresh { String::new() } else { format!(" (last known, {:.0} s old)", fix.age_s) };
    let origin = match fix.measurement_code {
        Some(Measurement::Simulated) => " (simulated)",
        Some(Measurement::Manual) => " (entered by hand)",
        Some(Measurement::DeadReckoning) => " (dead reckoning)",
        _ => "",
    };
    format!("{:.6}, {:.6} at {}{origin}{stale}", fix.lat, fix.lon, fix.time)
}

fn quality(status: &Status) -> Vec<String> {
    let Some(fix) = &status.fix else { return Vec::new() };
    crate::model::describe_quality(fix.fix_type.as_deref(), fix.satellites_used, fix.hdop)
}

fn no_criteria(status: &Status) -> &'static str {
    if status.reporting_cancelled {
        "none: the server has cancelled reporting"
    } else if status.configuration == Origin::Fallback {
        "none"
    } else {
        "none from the server"
    }
}
