//! `report.html`: one page that needs no network.

use serde_json::json;

use super::Replay;
use crate::model::Position;
use crate::support::web::{STYLE_CSS, TRACK_JS};

const TEMPLATE: &str = include_str!("page.html");
const PAGE_JS: &str = include_str!("page.js");
/// A screen shows no more of a line than this.
const MAX_PATH_POINTS: usize = 20_000;

pub(super) fn render(replay: &Replay, title: &str) -> String {
    let degrees = |position: Position| {
        [position.lon(), position.lat()].map(|value| (value * 1e6).round() / 1e6)
    };
    let path = replay.path.iter().step_by(replay.path.len().div_ceil(MAX_PATH_POINTS).max(1));
    let points = replay.reports.iter().filter_map(|entry| {
        let report = &entry.recorded.report;
        Some((
            degrees(report.location.position?),
            entry.disposition.name(),
            report.is_emergency,
            report.time,
            report.trigger_ids(),
        ))
    });
    let checks = replay.checks.iter().map(|check| (check.is_met, &check.finding));
    let summary = replay.summary.rows().map(|row| (row.caption(), row.value.ok(), row.remark()));
    let data = json!({
        "title": title,
        "start": replay.start,
        "summary": summary,
        "verdicts": Vec::from_iter(checks),
        "path": Vec::from_iter(path.copied().map(degrees)),
        "points": Vec::from_iter(points),
        "chronicle": replay.timeline,
    });
    // With no `<` in it, nobody's text can end the script element. It goes in last, so it is never searched.
    let data = data.to_string().replace('<', "\\u003c");
    TEMPLATE
        .replace("/*STYLE*/", STYLE_CSS)
        .replace("/*SCRIPT*/", &[TRACK_JS, PAGE_JS].concat())
        .replace("/*DATA*/", &data)
}
