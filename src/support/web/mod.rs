//! The files of the two pages: the server's console and a replay's report. They need no build, and
//! no network until their reader asks for map tiles.

mod tiles;

pub(crate) use tiles::{TileKeys, Tiles};

/// Defines the class `TrackMap`.
pub(crate) const TRACK_JS: &str = concat!(
    include_str!("viewport.js"),
    include_str!("marks.js"),
    include_str!("tiles.js"),
    include_str!("track.js"),
);
pub(crate) const STYLE_CSS: &str = include_str!("style.css");

pub(crate) const CONSOLE_HTML: &str = include_str!("console.html");
pub(crate) const CONSOLE_JS: &str = concat!(include_str!("devices.js"), include_str!("console.js"));
pub(crate) const CONSOLE_CSS: &str = include_str!("console.css");
