//! Just enough HTTP/1.1 for a server that can misbehave, and a client.

use std::collections::BTreeMap;
use std::io::{BufRead, Read};
use std::sync::Arc;

use flate2::read::{DeflateDecoder, GzDecoder};
use reqwest::blocking::Client;
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;

use super::DEADLINE;

#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    pub path: String,
    /// By lower-case name.
    pub headers: BTreeMap<String, String>,
    /// With its content coding undone; a string if it is a form, and null if it is neither that nor JSON.
    pub body: Value,
}

impl Request {
    pub fn read(stream: &mut impl BufRead) -> Option<Self> {
        let mut lines = stream.by_ref().lines().map_while(Result::ok);
        let first = lines.next()?;
        let mut words = first.split(' ').map(str::to_owned);
        let (method, path) = (words.next()?, words.next()?);
        let header = |line: String| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        };
        let headers: BTreeMap<_, _> = lines.map_while(header).collect();
        let mut bytes = vec![0; headers.get("content-length").map_or(0, |n| n.parse().unwrap())];
        stream.read_exact(&mut bytes).ok()?;
        match headers.get("content-encoding").map(String::as_str) {
            None => {}
            Some("mcloc-1") => bytes = inflate_after_dictionary(&bytes),
            Some(_) => {
                let packed = std::mem::take(&mut bytes);
                GzDecoder::new(&*packed).read_to_end(&mut bytes).unwrap();
            }
        }
        let body = match headers.get("content-type").is_some_and(|it| it.ends_with("urlencoded")) {
            true => String::from_utf8_lossy(&bytes).into(),
            false => serde_json::from_slice(&bytes).unwrap_or_default(),
        };
        Some(Self { method, path, headers, body })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Whether it is this operation, as in `is("POST", "/locationreports")`.
    pub fn is(&self, method: &str, resource: &str) -> bool {
        self.method == method && self.path.contains(&format!("/lms-reporting/v1{resource}"))
    }

    /// The reports in a page of history; none in any other message.
    pub fn history(&self) -> &[Value] {
        self.body["locationHistoryData"].as_array().map_or(&[], Vec::as_slice)
    }
}

const DICTIONARY: &[u8] = include_bytes!("../../src/support/content_coding/mcloc-1.dictionary");

/// Undoes `mcloc-1`, which in HTTP/1.1 has no header. A stored block holds the dictionary.
fn inflate_after_dictionary(body: &[u8]) -> Vec<u8> {
    let (length, mut plain) = (DICTIONARY.len() as u16, Vec::new());
    let stream = [&[0], &length.to_le_bytes()[..], &(!length).to_le_bytes(), DICTIONARY, body];
    DeflateDecoder::new(&*stream.concat()).read_to_end(&mut plain).unwrap();
    plain.split_off(DICTIONARY.len())
}

pub enum Reply {
    Http {
        status: u16,
        headers: String,
        body: Vec<u8>,
    },
    /// These bytes, and then the connection closes.
    Raw(Vec<u8>),
    /// The first bytes, and then the second over and over.
    Endless(Vec<u8>, Vec<u8>),
    /// Nothing, on a connection that stays open.
    Silence,
}

impl Reply {
    pub fn status(status: u16) -> Self {
        Self::bytes(status, [])
    }

    pub fn bytes(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self::Http { status, headers: String::new(), body: body.into() }
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::bytes(status, body.to_string()).with("Content-Type", "application/json")
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        if let Self::Http { headers, .. } = &mut self {
            headers.push_str(&format!("{name}: {value}\r\n"));
        }
        self
    }
}

/// A client that trusts only `tls`, or for plain HTTP nobody.
pub fn client(tls: Option<ClientConfig>) -> Client {
    let builder = Client::builder().no_proxy().timeout(DEADLINE);
    let tls = tls.unwrap_or_else(|| {
        let builder = ClientConfig::builder_with_provider(crypto());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth()
    });
    builder.tls_backend_preconfigured(tls).build().unwrap()
}

/// Posts JSON over plain HTTP. The answer's body is null if it is not JSON.
#[track_caller]
pub fn post(url: &str, body: &Value) -> (u16, Value) {
    let request = client(None).post(url).header("Content-Type", "application/json");
    let response = request.body(body.to_string()).send().unwrap();
    (response.status().as_u16(), serde_json::from_reader(response).unwrap_or_default())
}

#[expect(deprecated, reason = "ring is the provider that the product is built with")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
