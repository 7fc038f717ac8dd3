//! The page and its scripts, which anybody may fetch.

use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};

use crate::support::exchange::Response;
use crate::support::web::{self, Tiles};

/// The media type and the text of the file at a path.
pub(crate) fn file_at(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" | "/console" | "/console/" => ("text/html; charset=utf-8", web::CONSOLE_HTML),
        "/console/console.js" => ("text/javascript; charset=utf-8", web::CONSOLE_JS),
        "/console/track.js" => ("text/javascript; charset=utf-8", web::TRACK_JS),
        "/console/ticker.js" => ("text/javascript; charset=utf-8", web::TICKER_JS),
        "/console/console.css" => ("text/css; charset=utf-8", web::CONSOLE_CSS),
        "/console/style.css" => ("text/css; charset=utf-8", web::STYLE_CSS),
        _ => return None,
    })
}

pub(crate) fn file_response((media_type, text): (&'static str, &str), tiles: &Tiles) -> Response {
    let policy = format!(
        "default-src 'self'; img-src data: {}; form-action 'none'; frame-ancestors 'none'",
        tiles.origin()
    );
    let mut response = Response::new(text.into());
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, &policy),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, value.try_into().expect("it is ASCII"))));
    response
}
