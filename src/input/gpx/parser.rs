//! Finds the points among the tags of a GPX file. Elements are known by their local names, since
//! real files have the namespace of either version, a wrong one or none.

use std::borrow::Cow;

use quick_xml::escape::unescape;
use quick_xml::events::BytesStart;

use super::point::{Field, Kind, Point, number};
use super::xml::{Document, Fault, Node, excerpt};
use crate::model::Position;

#[derive(Default)]
pub(super) struct Parser {
    has_root: bool,
    is_own_export: bool,
    /// The point that is being read, and the depth of its element.
    point: Option<(Point, usize)>,
    /// The depth of the open `extensions`.
    extensions: Option<usize>,
    /// The depth of the open `rtept`, whose extensions may hold further points.
    route_point: Option<usize>,
    /// What the text of the innermost element is.
    field: Option<Field>,
}

impl Parser {
    pub fn next(&mut self, document: &mut Document) -> Result<Option<Point>, Fault> {
        loop {
            let point = match document.next()? {
                (Node::Start(tag), depth) => self.start(&tag, depth),
                (Node::Empty(tag), depth) => self.start(&tag, depth).and_then(|before| {
                    if before.is_some() { Ok(before) } else { self.end(b"", depth) }
                }),
                (Node::End(text), depth) => self.end(text, depth),
                (Node::Other, _) => continue,
                (Node::Eof, _) if self.has_root => return Ok(None),
                (Node::Eof, _) => return Err(Fault::Unclosed),
            };
            if let Some(point) = point.map_err(Fault::Bad)? {
                return Ok(Some(point));
            }
        }
    }

    /// Gives the point before, if this tag ends it.
    fn start(&mut self, tag: &BytesStart, depth: usize) -> Result<Option<Point>, String> {
        let name = tag.local_name().into_inner();
        self.field = None;
        let kind = match (name, self.extensions, self.route_point) {
            _ if !self.has_root => return self.start_root(name, tag).map(|()| None),
            // Garmin's planners keep the road from one route point to the next in these.
            ("rpt", Some(_), Some(depth)) => {
                let next = Point::new(Kind::Route, position(name, tag)?);
                return Ok(self.point.replace((next, depth)).map(|(before, _)| before));
            }
            (_, Some(_), _) => {
                self.field = Field::extension(name);
                return Ok(None);
            }
            ("extensions", ..) => {
                self.extensions = Some(depth);
                return Ok(None);
            }
            ("trkpt", ..) => Kind::Track,
            ("rtept", ..) => Kind::Route,
            ("wpt", ..) => Kind::Waypoint,
            _ => {
                let is_child = matches!(self.point, Some((_, parent)) if parent + 1 == depth);
                let is_read = |field: &Field| *field != Field::Description || self.is_own_export;
                self.field = Field::standard(name).filter(|field| is_child && is_read(field));
                return Ok(None);
            }
        };
        if self.point.is_some() {
            return Err(format!("<{name}> begins, and the point before it has no end tag"));
        }
        self.point = Some((Point::new(kind, position(name, tag)?), depth));
        self.route_point = (kind == Kind::Route).then_some(depth);
        Ok(None)
    }

    fn start_root(&mut self, name: &str, tag: &BytesStart) -> Result<(), String> {
        if name != "gpx" {
            return Err(format!(
                "it is XML, but <{}> and not <gpx>: save it as GPX",
                excerpt(name)
            ));
        }
        self.has_root = true;
        self.is_own_export = matches!(attribute(tag, "creator"), Ok(Some(it)) if it == "mcloc");
        Ok(())
    }

    /// Gives the point that this tag ends.
    fn end(&mut self, text: &[u8], depth: usize) -> Result<Option<Point>, String> {
        if let (Some(field), Some((point, _))) = (self.field.take(), &mut self.point) {
            let set = point.set(field, resolved(&String::from_utf8_lossy(text)).trim_ascii());
            // An extension may mean something else by the name, and a waypoint is seldom used.
            if self.extensions.is_none() && point.kind != Kind::Waypoint {
                set?;
            }
        }
        self.extensions.take_if(|open| *open == depth);
        self.route_point.take_if(|open| *open == depth);
        Ok(self.point.take_if(|(_, open)| *open == depth).map(|(point, _)| point))
    }
}

fn position(element: &str, tag: &BytesStart) -> Result<Position, String> {
    let degrees = |name| match attribute(tag, name) {
        Ok(Some(text)) => number(name, resolved(&text).trim_ascii()),
        Ok(None) => Err(format!("<{element}> has no {name}")),
        Err(()) => Err(format!("the attributes of <{element}> are not written as name=\"value\"")),
    };
    let (lat, lon) = (degrees("lat")?, degrees("lon")?);
    Position::new(lat, lon).ok_or_else(|| {
        format!("lat {lat:?} and lon {lon:?} are no position: they go up to 90 and 180 degrees")
    })
}

fn attribute<'a>(tag: &'a BytesStart, name: &str) -> Result<Option<Cow<'a, str>>, ()> {
    // The check for duplicates would keep every name of a huge tag.
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.map_err(drop)?;
        if attribute.key.local_name().into_inner() == name {
            return Ok(Some(attribute.value));
        }
    }
    Ok(None)
}

/// An entity of a DTD is never expanded, and stays as it is written.
fn resolved(text: &str) -> Cow<'_, str> {
    unescape(text).unwrap_or(text.into())
}
