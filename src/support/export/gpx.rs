//! GPX 1.1. Its schema fixes the order of a point's elements.

use std::io::{self, Write};

use quick_xml::Writer;
use quick_xml::events::BytesText;

use super::{Point, text, xml};
use crate::model::FixType;

pub(super) const HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="mcloc" xmlns="http://www.topografix.com/GPX/1/1" xmlns:gpxtpx="http://www.garmin.com/xmlschemas/TrackPointExtension/v2">
"#;
pub(super) const TRACK_HEAD: &str = "<trk><trkseg>\n";
pub(super) const TRACK_TAIL: &str = "</trkseg></trk>\n";
pub(super) const TAIL: &str = "</gpx>\n";

pub(super) fn begin_named_track(mut out: impl Write, name: &str) -> io::Result<()> {
    out.write_all(b"<trk>")?;
    element(&mut Writer::new(&mut out), "name", Some(xml::text(name)))?;
    out.write_all(b"<trkseg>\n")
}

pub(super) fn point(out: impl Write, point: &Point) -> io::Result<()> {
    let Some(position) = point.position else { return Ok(()) };
    // The schema's longitudes stop short of 180° east.
    let lon = if position.lon() == 180.0 { -180.0 } else { position.lon() };
    let mut writer = Writer::new(out);
    writer
        .create_element("trkpt")
        .with_attribute(("lat", &*formatted(text::degrees, position.lat())))
        .with_attribute(("lon", &*formatted(text::degrees, lon)))
        .write_inner_content(|writer| children(writer, point))?;
    writer.get_mut().write_all(b"\n")
}

fn children(writer: &mut Writer<impl Write>, point: &Point) -> io::Result<()> {
    // Numbers and times need no escaping.
    let measure = |value: Option<f64>| {
        value.map(|value| BytesText::from_escaped(formatted(text::measure, value)))
    };
    let separation_m = point.alt_hae_m.zip(point.alt_msl_m).map(|(hae, msl)| hae - msl);
    element(writer, "ele", measure(point.alt_msl_m.or(point.alt_hae_m)))?;
    element(writer, "time", point.time.map(|time| BytesText::from_escaped(time.to_string())))?;
    element(writer, "geoidheight", measure(separation_m))?;
    element(writer, "name", point.label.as_deref().map(xml::text))?;
    element(writer, "cmt", point.id.as_deref().map(xml::text))?;
    element(writer, "desc", description(point).as_deref().map(xml::text))?;
    element(writer, "src", point.user.as_deref().map(xml::text))?;
    element(writer, "type", point.kind.map(xml::text))?;
    element(writer, "fix", point.fix_type.map(fix_type).map(BytesText::from_escaped))?;
    let satellites = point.satellites_used.map(|count| count.to_string());
    element(writer, "sat", satellites.map(BytesText::from_escaped))?;
    element(writer, "hdop", measure(point.hdop))?;
    if point.speed_mps.or(point.bearing_deg).is_some() {
        let velocity = |writer: &mut Writer<_>| {
            element(writer, "gpxtpx:speed", measure(point.speed_mps))?;
            element(writer, "gpxtpx:course", measure(point.bearing_deg))
        };
        writer.create_element("extensions").write_inner_content(|writer| {
            let extension = writer.create_element("gpxtpx:TrackPointExtension");
            extension.write_inner_content(velocity).map(drop)
        })?;
    }
    Ok(())
}

/// GPX has no word for RTK, which is a kind of differential fix.
fn fix_type(fix_type: FixType) -> &'static str {
    match fix_type {
        FixType::RtkFloat | FixType::RtkFixed => FixType::Differential.name(),
        other => other.name(),
    }
}

fn description(point: &Point) -> Option<String> {
    let marks =
        point.is_emergency.then_some("EMERGENCY").into_iter().chain(point.measurement_code());
    let words: Vec<_> = marks.chain(point.triggers.iter().map(|id| &**id)).collect();
    (!words.is_empty()).then(|| words.join(" "))
}

fn element(writer: &mut Writer<impl Write>, name: &str, text: Option<BytesText>) -> io::Result<()> {
    let Some(text) = text else { return Ok(()) };
    writer.create_element(name).write_text_content(text).map(drop)
}

fn formatted(format: fn(&mut String, f64), value: f64) -> String {
    let mut text = String::with_capacity(16);
    format(&mut text, value);
    text
}
