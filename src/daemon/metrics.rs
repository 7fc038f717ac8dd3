//! The snapshot in Prometheus's text format. The text holds no position.

use std::fmt::Write;
use std::net::IpAddr;

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};

use super::handle::Handle;
use super::listener::{LIMITS, stopping};
use super::protocols::PROTOCOLS;
use super::snapshot::Snapshot;
use crate::agent::LinkState;
use crate::support::exchange::{Request, Response};
use crate::support::net::{Handler, Listener};
use crate::support::problem::Problem;

pub(super) async fn serve(listener: Listener, agent: Handle) {
    listener.serve(LIMITS, Exporter(agent)).await;
}

struct Exporter(Handle);

impl Handler for Exporter {
    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        let is_scrape = head.method == Method::GET && head.uri.path() == "/metrics";
        if is_scrape {
            Ok(())
        } else {
            Err(Problem::new(StatusCode::NOT_FOUND, "there is only GET /metrics"))
        }
    }

    async fn respond(&self, _: IpAddr, _: Request) -> Response {
        let Some(snapshot) = self.0.snapshot().await else { return stopping() };
        let mut response = Response::new(render(&snapshot).into_bytes());
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4"));
        response
    }
}

/// The samples of a further destination have the label `destination`, and the first's have none.
pub(super) fn render(snapshot: &Snapshot) -> String {
    // The format wants all samples of a family together, under one head.
    let mut families: Vec<(&str, String)> = Vec::new();
    let mut add = |snapshot: &Snapshot, destination: &str| {
        measure(snapshot, &mut |name, help, samples| {
            let at = families.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
                let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
                let head = format!("# HELP lmc_{name} {help}\n# TYPE lmc_{name} {kind}\n");
                families.push((name, head));
                families.len() - 1
            });
            for &(label, value) in samples {
                let labels = match (destination, label) {
                    ("", "") => String::new(),
                    ("", only) | (only, "") => format!("{{{only}}}"),
                    _ => format!("{{{destination},{label}}}"),
                };
                let _ = writeln!(families[at].1, "lmc_{name}{labels} {value}");
            }
        })
    };
    add(snapshot, "");
    for (table, further) in snapshot.further_destinations() {
        add(&further, &format!("destination=\"{table}\""));
    }
    families.into_iter().map(|(_, text)| text).collect()
}

/// Takes a family's name, its help text, and its samples with their labels.
type Family<'a> = dyn FnMut(&'static str, &str, &[(&str, f64)]) + 'a;

fn measure(snapshot: &Snapshot, family: &mut Family) {
    let agent = &snapshot.agent;
    let flags = [
        ("on_network", "Whether the server is in reach.", agent.link == LinkState::OnNetwork),
        ("registered", "Whether the agent is registered.", agent.registered),
        ("emergency", "Whether an emergency is on.", agent.emergency),
        ("transferring", "Whether history is being handed over.", agent.transfer.is_some()),
    ];
    for (name, help, is_set) in flags {
        family(name, help, &[("", is_set.into())]);
    }
    for (name, help, value) in PROTOCOLS.iter().flat_map(|protocol| protocol.gauges(snapshot)) {
        family(name, help, value.map(|value| ("", value)).as_slice());
    }
    let counts = [
        ("alerts_waiting", "Alerts that no server has acknowledged.", agent.alerts_waiting),
        ("stored_reports", "Reports that wait to be asked for.", agent.stored),
        ("unacknowledged_reports", "Live reports on their way.", agent.unacknowledged),
        ("set_aside_reports", "Reports that the server refuses.", agent.set_aside),
        ("other_identity_reports", "Stored reports of other users.", agent.of_other_identities),
        ("problems", "What lmc status lists as needing attention.", agent.problems.len() as u64),
        ("fixes_total", "Fixes read.", agent.fixes),
        ("reports_total", "Reports triggered.", agent.reports),
    ];
    for (name, help, count) in counts {
        family(name, help, &[("", count as f64)]);
    }
    let age = agent.fix.as_ref().map(|fix| ("", fix.age_s));
    family("fix_age_seconds", "The age of the latest fix.", age.as_slice());
    let delivered =
        [("as=\"live\"", agent.delivered_live), ("as=\"history\"", agent.delivered_history)];
    family(
        "delivered_reports_total",
        "Reports acknowledged.",
        &delivered.map(|(way, n)| (way, n as f64)),
    );
    let losses = [
        ("cause=\"store_full\"", agent.losses.store_full),
        ("cause=\"history_off\"", agent.losses.history_off),
        ("cause=\"disk_failed\"", agent.losses.disk_failed),
        ("cause=\"store_damaged\"", agent.losses.store_damaged),
    ];
    family(
        "discarded_reports_total",
        "Reports that will never arrive.",
        &losses.map(|(why, n)| (why, n as f64)),
    );
}
