//! Where a page gets its map tiles, once its reader asks for them.

use serde::{Deserialize, Serialize};

use crate::support::net::peer_url;

const DEFAULT_URL: &str = "https://tile.openstreetmap.org/{z}/{x}/{y}.png";
const DEFAULT_CREDIT: &str = "© OpenStreetMap contributors, openstreetmap.org/copyright";
const DEFAULT_MAX_ZOOM: u8 = 19;
const DEEPEST_ZOOM: u8 = 24;
const PLACEHOLDERS: [&str; 3] = ["{z}", "{x}", "{y}"];

/// A server of Web Mercator tiles, as `tiles.js` takes it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Tiles {
    url: String,
    host: String,
    credit: String,
    max_zoom: u8,
    #[serde(skip)]
    origin: String,
}

/// The table `[tiles]` of a file.
#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct TileKeys {
    pub url: Option<String>,
    pub credit: Option<String>,
    pub max_zoom: Option<i64>,
}

impl Default for Tiles {
    fn default() -> Self {
        Self::at(DEFAULT_URL, false).expect("the default is valid")
    }
}

impl Tiles {
    /// A new URL drops the credit and the zoom of the old one. An error names the key at fault.
    pub fn with(
        self,
        keys: &TileKeys,
        allow_plain_http: bool,
    ) -> Result<Self, (&'static str, String)> {
        let mut tiles = match &keys.url {
            Some(url) => Self::at(url.trim(), allow_plain_http).map_err(|why| ("url", why))?,
            None => self,
        };
        if let Some(credit) = &keys.credit {
            if credit.trim().is_empty() {
                return Err(("credit", "must say whose map it is".into()));
            }
            tiles.credit = credit.trim().into();
        }
        if let Some(zoom) = keys.max_zoom {
            tiles.max_zoom = (u8::try_from(zoom).ok().filter(|zoom| *zoom <= DEEPEST_ZOOM))
                .ok_or_else(|| ("max-zoom", format!("must be from 0 to {DEEPEST_ZOOM}")))?;
        }
        Ok(tiles)
    }

    /// For a Content-Security-Policy. It has no character that needs escaping there, or in HTML.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    fn at(template: &str, allow_plain_http: bool) -> Result<Self, String> {
        if let Some(missing) = PLACEHOLDERS.iter().find(|name| !template.contains(*name)) {
            return Err(format!("has no {missing}; it is written like {DEFAULT_URL}"));
        }
        let filled =
            |with| PLACEHOLDERS.iter().fold(template.to_owned(), |t, p| t.replace(p, with));
        let sample = filled("0");
        if let Some(unknown) =
            sample.find('{').and_then(|at| sample[at..].split_inclusive('}').next())
        {
            return Err(format!("only {{z}}, {{x}} and {{y}} are filled in; write out {unknown}"));
        }
        let url = peer_url(&sample, allow_plain_http)?;
        if !peer_url(&filled("1"), true).is_ok_and(|other| other.origin() == url.origin()) {
            return Err("{z}, {x} and {y} must come after the host and the port".into());
        }
        if url.fragment().is_some() {
            return Err("what follows a # never reaches the server; write it as %23".into());
        }
        // A Content-Security-Policy can name no other host, not even an IPv6 address.
        let host = url.host_str().unwrap_or_default();
        if !host.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '.') {
            return Err("its host must be an IPv4 address, or letters, digits, - and .".into());
        }
        let is_default = format!(".{host}").ends_with(".tile.openstreetmap.org");
        Ok(Self {
            url: template.into(),
            host: host.into(),
            credit: if is_default { DEFAULT_CREDIT } else { host }.into(),
            max_zoom: DEFAULT_MAX_ZOOM,
            origin: url.origin().ascii_serialization(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(text: &str) -> TileKeys {
        toml::from_str(text).unwrap()
    }

    #[test]
    fn a_credit_belongs_to_its_url() {
        assert!(Tiles::default().credit.contains("OpenStreetMap contributors"));
        let first = keys("url = 'https://a.example/{z}/{x}/{y}'\ncredit = 'A'\nmax-zoom = 12");
        let first = Tiles::default().with(&first, false).unwrap();
        assert_eq!((&*first.credit, first.max_zoom), ("A", 12));
        let second = keys("url = 'https://B.example:8443/t?z={z}&y={y}&x={x}'");
        let second = first.with(&second, false).unwrap();
        assert_eq!((&*second.credit, second.max_zoom), ("b.example", 19));
        assert_eq!(second.origin(), "https://b.example:8443");
    }

    #[test]
    fn a_url_that_a_page_could_not_use_is_refused_with_the_reason() {
        for (url, reason) in [
            ("", "has no {z}"),
            ("https://a.example/{z}/{x}/{-y}", "has no {y}"),
            ("https://{s}.a.example/{z}/{x}/{y}", "write out {s}"),
            ("https://a.example/{z}/{x}/{y}?key={key", "write out {key"),
            ("/tiles/{z}/{x}/{y}", "not a URL"),
            ("file:///tiles/{z}/{x}/{y}", "must start with https://"),
            ("http://a.example/{z}/{x}/{y}", "plain HTTP"),
            ("https://me:secret@a.example/{z}/{x}/{y}", "a password"),
            ("https://z{z}.a.example/{x}/{y}", "after the host"),
            ("https://a.example/#{z}/{x}/{y}", "%23"),
            ("https://[::1]/{z}/{x}/{y}", "its host must be"),
            ("https://a.example;b\"/{z}/{x}/{y}", "its host must be"),
        ] {
            let keys = TileKeys { url: Some(url.into()), ..TileKeys::default() };
            let (key, why) = Tiles::default().with(&keys, false).unwrap_err();
            assert!(key == "url" && why.contains(reason), "{url}: {why}");
        }
    }

    #[test]
    fn an_empty_credit_and_a_zoom_out_of_range_are_refused() {
        for (text, key) in [
            ("credit = ' '", "credit"),
            ("max-zoom = 25", "max-zoom"),
            ("max-zoom = -1", "max-zoom"),
        ] {
            assert_eq!(Tiles::default().with(&keys(text), false).unwrap_err().0, key);
        }
    }
}
