//! GPX with a track for each device, from points that come mixed and in any order.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

use super::{Point, gpx};
use crate::model::Timestamp;

/// The points wait in a temporary file, since a fleet's history may not fit in memory.
pub(crate) struct GpxTracks {
    waiting: BufWriter<File>,
    waiting_bytes: u64,
    /// By user and device.
    tracks: BTreeMap<(Option<String>, Option<String>), Track>,
    comes_newest_first: bool,
}

struct Track {
    name: String,
    points: Vec<Place>,
}

/// Where a point's XML is in the temporary file.
struct Place {
    time: Option<Timestamp>,
    offset: u64,
    length: usize,
}

impl GpxTracks {
    /// `comes_newest_first` tells the order of points that have the same time.
    pub fn new(comes_newest_first: bool) -> io::Result<Self> {
        let file = tempfile::tempfile()
            .map_err(|error| io::Error::new(error.kind(), format!("no temporary file: {error}")))?;
        let waiting = BufWriter::new(file);
        Ok(Self { waiting, waiting_bytes: 0, tracks: BTreeMap::new(), comes_newest_first })
    }

    /// `device` tells one user's devices apart; without it, their labels do.
    pub fn add(&mut self, device: Option<&str>, point: &Point) -> io::Result<()> {
        let mut xml = Vec::new();
        gpx::point(&mut xml, point)?;
        self.waiting.write_all(&xml)?;
        let Point { user, label, time, .. } = point;
        let key = (user.clone(), device.or(label.as_deref()).map(str::to_owned));
        let track = self.tracks.entry(key).or_insert_with(|| {
            let label = label.iter().map(|label| format!("({label})"));
            let name = Vec::from_iter(user.iter().cloned().chain(label)).join(" ");
            Track { name, points: Vec::new() }
        });
        track.points.push(Place { time: *time, offset: self.waiting_bytes, length: xml.len() });
        self.waiting_bytes += xml.len() as u64;
        Ok(())
    }

    /// Writes the document, with each track's oldest point first.
    pub fn finish(self, mut out: impl Write) -> io::Result<()> {
        let waiting = self.waiting.into_inner()?;
        let mut xml = Vec::new();
        out.write_all(gpx::HEAD.as_bytes())?;
        for Track { name, mut points } in self.tracks.into_values() {
            if self.comes_newest_first {
                points.reverse();
            }
            points.sort_by_key(|place| place.time);
            gpx::begin_named_track(&mut out, &name)?;
            for Place { offset, length, .. } in points {
                xml.resize(length, 0);
                waiting.read_exact_at(&mut xml, offset)?;
                out.write_all(&xml)?;
            }
            out.write_all(gpx::TRACK_TAIL.as_bytes())?;
        }
        out.write_all(gpx::TAIL.as_bytes())?;
        out.flush()
    }
}
