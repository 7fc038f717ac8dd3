//! The files of the two pages: the server's console and a replay's report. They need no build, and
//! no network until their reader asks for map tiles.

mod tiles;

pub(crate) use tiles::{TileKeys, Tiles};

/// Defines the class `TrackMap`.
pub(crate) const TRACK_JS: &str = concat!(
    include_str!("viewport.js"),
    include_str!("marks.js"),
    include_str!("names.js"),
    include_str!("tiles.js"),
    include_str!("track.js"),
);
pub(crate) const STYLE_CSS: &str = include_str!("style.css");

pub(crate) const CONSOLE_HTML: &str = include_str!("console/page.html");
pub(crate) const CONSOLE_CSS: &str = include_str!("console/page.css");
pub(crate) const CONSOLE_JS: &str = concat!(
    include_str!("console/words.js"),
    include_str!("console/calls.js"),
    include_str!("console/sound.js"),
    include_str!("console/rows.js"),
    include_str!("console/devices.js"),
    include_str!("console/alarms.js"),
    include_str!("console/selection.js"),
    include_str!("console/detail.js"),
    include_str!("console/history.js"),
    include_str!("console/main.js"),
);
pub(crate) const TICKER_JS: &str = include_str!("console/ticker.js");
