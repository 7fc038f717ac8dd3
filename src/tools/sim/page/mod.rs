//! `report.html`: one page that needs no network, unless its reader asks for map tiles.

use serde_json::json;

use super::Replay;
use crate::model::Position;
use crate::support::web::{STYLE_CSS, TRACK_JS, Tiles};

const TEMPLATE: &str = include_str!("page.html");
const PAGE_JS: &str = concat!(include_str!("timeline.js"), include_str!("page.js"));
/// A screen shows no more of a line than this.
const MAX_PATH_POINTS: usize = 20_000;

pub(super) fn render(replay: &Replay, title: &str, tiles: &Tiles) -> String {
    let degrees = |position: Position| {
        [position.lon(), position.lat()].map(|value| (value * 1e6).round() / 1e6)
    };
    let step = replay.path.len().div_ceil(MAX_PATH_POINTS).max(1);
    // The page marks the last fix as the end.
    let path = replay.path.iter().step_by(step).chain(replay.path.last());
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
    let summary = replay
        .summary
        .rows()
        .map(|row| (row.caption(), row.value.ok(), row.is_in_seconds(), row.remark()));
    let gaps = replay.gaps.worst().into_iter().map(|gap| {
        let [from, to] = [gap.span.start, gap.span.end].map(|time| time.as_secs_f64());
        json!({ "from": from, "to": to, "text": gap.text, "lacksReports": gap.lacks_reports() })
    });
    let data = json!({
        "title": title,
        "start": replay.start,
        "summary": summary,
        "verdicts": Vec::from_iter(checks),
        "path": Vec::from_iter(path.copied().map(degrees)),
        "points": Vec::from_iter(points),
        "timeline": replay.timeline,
        "gaps": Vec::from_iter(gaps),
        "tiles": tiles,
    });
    // With no `<` in it, nobody's text can end the script element. It goes in last, so it is never searched.
    let data = data.to_string().replace('<', "\\u003c");
    TEMPLATE
        .replace("/*TILES*/", tiles.origin())
        .replace("/*STYLE*/", STYLE_CSS)
        .replace("/*SCRIPT*/", &[TRACK_JS, PAGE_JS].concat())
        .replace("/*DATA*/", &data)
}
