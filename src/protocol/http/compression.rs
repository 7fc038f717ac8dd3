//! The content codings that the server has offered (RFC 7694), and what has become of their use.

use std::time::Duration;

use http::header::CONTENT_ENCODING;
use http::{HeaderValue, StatusCode};
use tracing::info;

use super::encode::constant_part;
use super::settings::Settings;
use super::wire::location::UeLocation;
use crate::support::content_coding::dictionary;
use crate::support::exchange::{self, Call, Response};
use crate::support::json;

/// For how long reports go plain after a compressed one has been refused.
const PAUSE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Coding {
    Gzip,
    Dictionary,
}

impl Coding {
    pub fn of(call: &Call) -> Option<Self> {
        let name = call.headers.get(CONTENT_ENCODING)?;
        Some(if name == dictionary::NAME { Self::Dictionary } else { Self::Gzip })
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Offer {
    #[default]
    None,
    Made,
    /// By a 415, which no later offer undoes: it may have come from a front end.
    Withdrawn,
}

#[derive(Default)]
pub(super) struct Compression {
    gzip: Offer,
    dictionary: Offer,
    reports_plain_until: Duration,
}

impl Compression {
    pub fn may_gzip(&self) -> bool {
        self.gzip == Offer::Made
    }

    pub fn note_offers(&mut self, response: &Response) {
        for (offer, name) in [(&mut self.gzip, "gzip"), (&mut self.dictionary, dictionary::NAME)] {
            if *offer == Offer::None && exchange::accepts_coding(response.headers(), name) {
                *offer = Offer::Made;
            }
        }
    }

    /// Takes the answer to a message in this coding, and says whether to send it again without.
    pub fn handle_answer(
        &mut self,
        now: Duration,
        coding: Coding,
        is_page: bool,
        status: StatusCode,
    ) -> bool {
        match (status, coding) {
            (StatusCode::UNSUPPORTED_MEDIA_TYPE, Coding::Gzip) => self.gzip = Offer::Withdrawn,
            (StatusCode::UNSUPPORTED_MEDIA_TYPE, _) => self.dictionary = Offer::Withdrawn,
            (StatusCode::UNAUTHORIZED | StatusCode::TOO_MANY_REQUESTS, _) => return false,
            // A firewall refuses what it cannot read with any status, and that must not stop reports.
            _ if !is_page
                && (status.is_client_error() || status == StatusCode::NOT_IMPLEMENTED) =>
            {
                info!("a compressed report got a {status}, so those of the next hour go plain");
                self.reports_plain_until = now + PAUSE;
            }
            _ => return false,
        }
        true
    }

    /// Gives the call for one report or status the shortest body that the server takes.
    pub fn shrink_report(
        &self,
        now: Duration,
        call: Call,
        location: &UeLocation,
        settings: &Settings,
        is_http2: bool,
    ) -> Call {
        if !settings.compress_reports || now < self.reports_plain_until {
            call
        } else if self.dictionary == Offer::Made && settings.extensions {
            // HTTP/1.1 would send the header whole each time.
            let constant = is_http2.then(|| json::encode(&constant_part(location)));
            with_dictionary(call, constant.as_deref().map(dictionary::header_of))
        } else if self.may_gzip() {
            let gzipped = call.clone().gzipped();
            let header_bytes = if is_http2 { 1 } else { "content-encoding: gzip\r\n".len() };
            if gzipped.body.len() + header_bytes < call.body.len() { gzipped } else { call }
        } else {
            call
        }
    }
}

fn with_dictionary(mut call: Call, header: Option<HeaderValue>) -> Call {
    call.body = dictionary::encode(header.as_ref().map_or(&[], HeaderValue::as_bytes), &call.body);
    call.headers.insert(CONTENT_ENCODING, HeaderValue::from_static(dictionary::NAME));
    call.headers.extend(header.map(|value| (dictionary::HEADER, value)));
    call
}
