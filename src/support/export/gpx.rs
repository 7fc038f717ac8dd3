//! GPX 1.1. Its schema fixes the order of a point's elements.

use super::{Point, text};

pub(super) const HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="mcloc" xmlns="http://www.topografix.com/GPX/1/1" xmlns:gpxtpx="http://www.garmin.com/xmlschemas/TrackPointExtension/v2">
<trk><trkseg>
"#;
pub(super) const TAIL: &str = "</trkseg></trk>\n</gpx>\n";

pub(super) fn point(out: &mut String, point: &Point) {
    let Some(position) = point.position else { return };
    out.push_str("<trkpt lat=\"");
    text::degrees(out, position.lat());
    out.push_str("\" lon=\"");
    // The schema's longitudes stop short of 180° east.
    text::degrees(out, if position.lon() == 180.0 { -180.0 } else { position.lon() });
    out.push_str("\">");
    let separation_m = point.alt_hae_m.zip(point.alt_msl_m).map(|(hae, msl)| hae - msl);
    element(out, "ele", point.alt_msl_m.or(point.alt_hae_m), text::measure);
    element(out, "time", point.time, text::time);
    element(out, "geoidheight", separation_m, text::measure);
    element(out, "name", point.label.as_deref(), text::xml);
    element(out, "cmt", point.id.as_deref(), text::xml);
    element(out, "desc", description(point).as_deref(), text::xml);
    element(out, "src", point.user.as_deref(), text::xml);
    element(out, "type", point.kind, text::xml);
    if point.speed_mps.or(point.bearing_deg).is_some() {
        out.push_str("<extensions><gpxtpx:TrackPointExtension>");
        element(out, "gpxtpx:speed", point.speed_mps, text::measure);
        element(out, "gpxtpx:course", point.bearing_deg, text::measure);
        out.push_str("</gpxtpx:TrackPointExtension></extensions>");
    }
    out.push_str("</trkpt>\n");
}

fn description(point: &Point) -> Option<String> {
    let marks =
        point.is_emergency.then_some("EMERGENCY").into_iter().chain(point.measurement_code());
    let words: Vec<_> = marks.chain(point.triggers.iter().map(|id| &**id)).collect();
    (!words.is_empty()).then(|| words.join(" "))
}

fn element<T>(out: &mut String, name: &str, value: Option<T>, spell: fn(&mut String, T)) {
    if let Some(value) = value {
        out.extend(["<", name, ">"]);
        spell(out, value);
        out.extend(["</", name, ">"]);
    }
}
