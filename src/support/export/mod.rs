//! Writes fixes and reports as JSON lines, GPX, GeoJSON or CSV, a point at a time.

mod csv;
mod gpx;
#[cfg(feature = "tools")]
mod gpx_tracks;
mod point;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod xml;

use std::io::{self, Write};

#[cfg(feature = "tools")]
pub(crate) use gpx_tracks::GpxTracks;
pub(crate) use point::Point;
use point::Value;

const GEOJSON_HEAD: &str = "{\"type\":\"FeatureCollection\",\"features\":[";

#[derive(Debug, Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    /// A JSON object a line
    #[default]
    #[value(alias = "jsonl")]
    Json,
    /// A GPX 1.1 track
    Gpx,
    /// A GeoJSON collection of points
    Geojson,
    /// Comma-separated values under a header
    Csv,
}

/// Makes many small writes, so give it a buffered output. Nothing is written before the first
/// point or [`finish`](Self::finish), so a command that fails at once prints no half document.
pub(crate) struct TrackWriter<W: Write> {
    out: W,
    format: Format,
    is_of_fixes: bool,
    /// Whether points of several destinations follow each other, and whose the latest was.
    has_destinations: bool,
    destination: Option<&'static str>,
    has_begun: bool,
    text: String,
}

impl<W: Write> TrackWriter<W> {
    pub fn new(out: W, format: Format) -> Self {
        Self {
            out,
            format,
            is_of_fixes: false,
            has_destinations: false,
            destination: None,
            has_begun: false,
            text: String::new(),
        }
    }

    /// For a later part of a document that another writer has begun.
    #[cfg(feature = "server")]
    pub fn continuing(out: W, format: Format) -> Self {
        Self { has_begun: true, ..Self::new(out, format) }
    }

    /// Has the columns of a fix, in place of those of a report.
    pub fn of_fixes(out: W, format: Format) -> Self {
        Self { is_of_fixes: true, ..Self::new(out, format) }
    }

    /// Adds the column `destination`, and gives each destination a GPX track of its own.
    pub fn with_destinations(self) -> Self {
        Self { has_destinations: true, ..self }
    }

    /// GPX cannot hold a point without a position, and leaves it out.
    pub fn write(&mut self, point: &Point) -> io::Result<()> {
        self.text.clear();
        let is_first = self.begin();
        let columns: &[Column] =
            if self.is_of_fixes { &point.fix_columns() } else { &point.report_columns() };
        let columns = self.shown(columns);
        let text = &mut self.text;
        match self.format {
            Format::Json => {
                object(text, columns.iter());
                text.push('\n');
            }
            Format::Gpx => {
                if std::mem::replace(&mut self.destination, point.destination) != point.destination
                    && !is_first
                {
                    text.extend([gpx::TRACK_TAIL, gpx::TRACK_HEAD]);
                }
                self.out.write_all(text.as_bytes())?;
                return gpx::point(&mut self.out, point);
            }
            Format::Geojson => {
                text.push_str(if is_first { "\n" } else { ",\n" });
                feature(text, point, columns);
            }
            Format::Csv => csv::row(text, columns.iter().map(|&(_, value)| value)),
        }
        self.out.write_all(text.as_bytes())
    }

    /// Lets a reader see the points so far.
    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    /// Ends the document, flushes it, and gives the output back.
    pub fn finish(mut self) -> io::Result<W> {
        self.text.clear();
        self.begin();
        match self.format {
            Format::Json | Format::Csv => {}
            Format::Gpx => self.text.extend([gpx::TRACK_TAIL, gpx::TAIL]),
            Format::Geojson => self.text.push_str("\n]}\n"),
        }
        self.out.write_all(self.text.as_bytes())?;
        self.flush()?;
        Ok(self.out)
    }

    fn shown<'a, 'b>(&self, columns: &'a [Column<'b>]) -> &'a [Column<'b>] {
        match columns {
            [others @ .., ("destination", _)] if !self.has_destinations => others,
            all => all,
        }
    }

    /// Starts the document, unless that is done, and says whether it did.
    fn begin(&mut self) -> bool {
        if std::mem::replace(&mut self.has_begun, true) {
            return false;
        }
        match self.format {
            Format::Json => {}
            Format::Gpx => self.text.extend([gpx::HEAD, gpx::TRACK_HEAD]),
            Format::Geojson => self.text.push_str(GEOJSON_HEAD),
            Format::Csv => {
                let point = Point::default();
                let columns: &[Column] =
                    if self.is_of_fixes { &point.fix_columns() } else { &point.report_columns() };
                let columns = self.shown(columns);
                csv::row(&mut self.text, columns.iter().map(|(name, _)| Some(Value::Word(name))));
            }
        }
        true
    }
}

type Column<'a> = (&'static str, Option<Value<'a>>);

fn object<'a>(out: &mut String, columns: impl Iterator<Item = &'a Column<'a>>) {
    out.push('{');
    let start = out.len();
    for &(name, value) in columns {
        if let Some(value) = value {
            // Single characters are written in place, where each text is a call.
            if out.len() > start {
                out.push(',');
            }
            text::word(out, name);
            out.push(':');
            text::json(out, value);
        }
    }
    out.push('}');
}

/// RFC 7946 clauses 3.2 and 4: no position is a null geometry, and height is above the ellipsoid.
fn feature(out: &mut String, point: &Point, columns: &[Column]) {
    out.push_str("{\"type\":\"Feature\",\"geometry\":");
    if let Some(position) = point.position {
        out.push_str("{\"type\":\"Point\",\"coordinates\":[");
        text::degrees(out, position.lon());
        out.push(',');
        text::degrees(out, position.lat());
        if let Some(height_m) = point.alt_hae_m {
            out.push(',');
            text::measure(out, height_m);
        }
        out.push_str("]}");
    } else {
        out.push_str("null");
    }
    out.push_str(",\"properties\":");
    object(out, columns.iter().filter(|(name, _)| !matches!(*name, "lat" | "lon")));
    out.push('}');
}
