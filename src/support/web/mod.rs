//! The files of the two pages: the server's console and a replay's report. They need no network
//! and no build.

/// Defines `drawTrack(element, { path, points })`.
pub(crate) const TRACK_JS: &str = include_str!("track.js");
pub(crate) const STYLE_CSS: &str = include_str!("style.css");

pub(crate) const CONSOLE_HTML: &str = include_str!("console.html");
pub(crate) const CONSOLE_JS: &str = include_str!("console.js");
pub(crate) const CONSOLE_CSS: &str = include_str!("console.css");
