//! A device's reports that the server holds: as a track for the map, and as a file.

use std::io;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::requests;
use super::subject::{Subject, bad_query};
use crate::server::common::Context;
use crate::server::common::incoming::Incoming;
use crate::server::parts::Parts;
use crate::server::store::Cursor;
use crate::support::exchange::{Response, json_response};
use crate::support::export::{Format, Point, TrackWriter};
use crate::support::problem::Problem;

const TRACK_REPORTS_AT_ONCE: u32 = 5000;
/// The server takes no alert while it writes a part of a file.
const REPORTS_IN_A_PART: u32 = 2000;
/// The header that has the `after` of a file's next part.
const NEXT_PART: &str = "next-part";

/// The reports of the time range that have arrived since `after`, or else its latest.
pub(super) fn track(
    cx: &mut Context,
    parts: &Parts,
    incoming: &Incoming,
    subject: &Subject,
) -> Response {
    let (number, span) = (subject.number, subject.span());
    let after = incoming.query("after").and_then(|after| after.parse().ok());
    let (reports, next) = if after.is_none() && subject.from.or(subject.to).is_some() {
        let last = cx.store.arrivals(number, None, 1).pop();
        (cx.store.within(number, span, TRACK_REPORTS_AT_ONCE), last.map(|last| last.place.seq))
    } else {
        let mut arrivals = cx.store.arrivals(number, after, TRACK_REPORTS_AT_ONCE);
        let next = arrivals.last().map(|arrival| arrival.place.seq).or(after);
        arrivals.retain(|arrival| (span.start..=span.end).contains(&arrival.place.time()));
        (arrivals, next)
    };
    let is_cut = after.is_none() && reports.len() == TRACK_REPORTS_AT_ONCE as usize;
    let requests = requests::describe(parts, &incoming.caller, &subject.key);
    let mut track = json!({ "next": next, "cut": is_cut, "requests": requests });
    track["reports"] =
        reports.iter().map(|it| json!({ "history": it.is_history, "report": it.report })).collect();
    json_response(StatusCode::OK, &track)
}

/// One part of a file in the query's `format`, with the reports of the time range, oldest first.
pub(super) fn download(
    cx: &mut Context,
    parts: &Parts,
    incoming: &Incoming,
    subject: &Subject,
) -> Result<Response, Problem> {
    let (format, media_type) = match incoming.query("format").as_deref() {
        Some("gpx") => (Format::Gpx, "application/gpx+xml"),
        Some("csv") => (Format::Csv, "text/csv; charset=utf-8"),
        _ => return Err(bad_query("format: must be gpx or csv")),
    };
    let after = incoming.query("after").map(|text| text.parse()).transpose();
    let after = after.map_err(|()| bad_query(format!("after: must be a part's {NEXT_PART}")))?;
    let (key, span) = (&subject.key, subject.span());
    let floor = after.into_iter().fold(Cursor::bottom_of(span.start), Cursor::max);
    let reports = cx.store.following(subject.number, floor, span.end, REPORTS_IN_A_PART);
    let next = reports.get(REPORTS_IN_A_PART as usize - 1).map(|last| last.place);
    let label = parts.devices.get(key).and_then(|device| device.reported.label.clone());
    let write = || -> io::Result<Vec<u8>> {
        let open = if after.is_some() { TrackWriter::continuing } else { TrackWriter::new };
        let mut part = Vec::new();
        let mut file = open(&mut part, format);
        for it in &reports {
            let (user, label) = (Some(key.user.clone()), label.clone());
            let kind = Some(if it.is_history { "history" } else { "live" });
            file.write(&Point { user, label, kind, ..Point::from(&it.report) })?;
        }
        if next.is_none() {
            file.finish()?;
        }
        Ok(part)
    };
    let part = write().map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    let mut response = Response::new(part);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    if let Some(next) = next {
        let next = next.to_string().try_into().expect("a cursor is ASCII");
        response.headers_mut().insert(NEXT_PART, next);
    }
    Ok(response)
}
