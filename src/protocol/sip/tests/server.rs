//! A registrar, a proxy and a participating function in one. It has no I/O, and works out digests by itself.

use std::collections::HashMap;

use ring::digest::{SHA256, SHA512_256, digest};

use super::SERVICES;
use crate::model::Emergency;
use crate::protocol::sip::Service;
use crate::protocol::sip::message::{Message, split};
use crate::protocol::sip::xml::{self, ReportSeen};

pub(crate) const IDENTITY: &str = "sip:mc-server@ims.example.org";
pub(crate) const GROUP: &str = "sip:rescue@mcptt.example.org";
pub(crate) const PASSWORD: &str = "correct horse";
pub(crate) const TOKEN: &str = "eyJhbGciOiJub25lIn0.c3ludGhldGlj.signature";

/// `C` names a connection.
pub(crate) struct Server<C> {
    pub service: Service,
    /// Whether it takes reports only from a registered connection and an authorised user.
    pub is_strict: bool,
    pub algorithm: &'static str,
    pub token: &'static str,
    pub granted_s: u32,
    pub binding: Option<C>,
    pub entity_tag: Option<String>,
    pub nonce: u32,
    pub made: u32,
    /// The `alert-ind` of each MESSAGE that it has taken. Nothing else raises or cancels an alarm.
    pub alarms: Vec<bool>,
}

impl<C> Default for Server<C> {
    fn default() -> Self {
        Self {
            service: Service::Mcptt,
            is_strict: true,
            algorithm: "MD5",
            token: TOKEN,
            granted_s: 600,
            binding: None,
            entity_tag: None,
            nonce: 1,
            made: 0,
            alarms: Vec::new(),
        }
    }
}

impl<C: Copy + PartialEq> Server<C> {
    pub fn restart(&mut self) {
        (self.binding, self.entity_tag, self.nonce) = (None, None, self.nonce + 1);
    }

    pub fn answer(&mut self, connection: C, request: &Message) -> String {
        if let Some(challenge) = self.challenge(request) {
            return challenge;
        }
        let is_registered = self.binding == Some(connection);
        let (status, headers) = match request.method().unwrap() {
            "REGISTER" => {
                let seconds = request.seconds("Expires").unwrap_or(0).min(self.granted_s);
                let Some(contact) = request.header("Contact") else {
                    return response(request, 200, "");
                };
                self.binding = (seconds > 0).then_some(connection);
                (200, format!("Contact: {contact};expires={seconds}\r\n"))
            }
            _ if self.is_strict && !is_registered => (403, String::new()),
            "PUBLISH" => self.publish(request),
            _ if self.is_strict && self.entity_tag.is_none() => (403, String::new()),
            _ => {
                self.alarms.extend(alarm_in(request).map(|alarm| alarm.is_on));
                (200, String::new())
            }
        };
        response(request, status, &headers)
    }

    /// A MESSAGE with these elements in its document, and the connection that it goes down.
    pub fn instruct(&mut self, elements: &str) -> Option<(C, String)> {
        self.made += 1;
        let body = document(self.service, elements);
        let headers = format!(
            "P-Asserted-Identity: <{IDENTITY}>\r\nContent-Type: {}\r\n",
            self.service.location_media_type()
        );
        Some((self.binding?, request("MESSAGE", self.made, &headers, &body)))
    }

    /// A MESSAGE from this sender, with these parameters in its info document.
    pub fn inform(&mut self, sender: &str, parameters: &str) -> String {
        self.made += 1;
        let (name, namespace) = (self.service.name(), self.service.info_namespace());
        let body = format!(
            "<{name}info xmlns='{namespace}'><{name}-Params>{}</{name}-Params></{name}info>",
            parameters.replace("mcptt", name)
        );
        let media_type = self.service.info_media_type();
        let headers = format!("P-Asserted-Identity: <{sender}>\r\nContent-Type: {media_type}\r\n");
        request("MESSAGE", self.made, &headers, &body)
    }

    fn publish(&mut self, request: &Message) -> (u16, String) {
        if request.header("SIP-If-Match").is_some_and(|tag| Some(tag) != self.entity_tag.as_deref())
        {
            return (412, String::new());
        }
        let info = request.part(&self.service.info_media_type()).unwrap().unwrap();
        if !String::from_utf8_lossy(info).contains(&format!(">{}<", self.token)) {
            return (403, "Warning: 399 mc \"101 service authorisation failed\"\r\n".into());
        }
        self.made += 1;
        (200, format!("SIP-ETag: {}\r\n", self.entity_tag.insert(format!("tag-{}", self.made))))
    }

    /// `None` if the request has the right credentials.
    fn challenge(&self, request: &Message) -> Option<String> {
        let (method, nonce) = (request.method()?, format!("nonce-{}", self.nonce));
        let (status, challenge, credentials) = match method {
            "REGISTER" => (401, "WWW-Authenticate", "Authorization"),
            _ => (407, "Proxy-Authenticate", "Proxy-Authorization"),
        };
        let fields = request.header(credentials).and_then(|it| it.strip_prefix("Digest "));
        let fields: HashMap<_, _> =
            split(fields.unwrap_or_default(), ',').filter_map(|it| it.split_once('=')).collect();
        let field = |name| fields.get(name).map_or("", |value| value.trim_matches('"'));
        let hash = |text: String| match self.algorithm {
            "MD5" => format!("{:x}", md5::compute(text)),
            name => {
                let algorithm = if name == "SHA-256" { &SHA256 } else { &SHA512_256 };
                let hash = digest(algorithm, text.as_bytes());
                hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
            }
        };
        let (secret, target) =
            (hash(format!("ue7:ims:{PASSWORD}")), hash(format!("{method}:{}", field("uri"))));
        let right =
            hash(format!("{secret}:{nonce}:{}:{}:auth:{target}", field("nc"), field("cnonce")));
        let offer = format!(
            "realm=\"ims\", nonce=\"{nonce}\", qop=\"auth\", algorithm={}, stale={}",
            self.algorithm,
            !["", &nonce].contains(&field("nonce"))
        );
        (field("response") != right)
            .then(|| response(request, status, &format!("{challenge}: Digest {offer}\r\n")))
    }
}

pub(crate) fn document(service: Service, elements: &str) -> String {
    format!("<location-info xmlns=\"{}\">{elements}</location-info>", service.location_namespace())
}

pub(crate) fn request(method: &str, number: u32, headers: &str, body: &str) -> String {
    format!(
        "{method} sip:ue7@10.0.0.7 SIP/2.0\r\nVia: SIP/2.0/TCP 192.0.2.1;branch=z9hG4bK-{number}\r\n\
         From: <{IDENTITY}>;tag=1\r\nTo: <sip:ue7@ims.example.org>\r\nCall-ID: call-{number}\r\n\
         CSeq: 1 {method}\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

pub(crate) fn response(request: &Message, status: u16, headers: &str) -> String {
    let copied = ["Via", "From", "To", "Call-ID", "CSeq"];
    let copied =
        copied.map(|name| format!("{name}: {}\r\n", request.header(name).unwrap())).concat();
    format!("SIP/2.0 {status} Scripted\r\n{copied}{headers}Content-Length: 0\r\n\r\n")
}

pub(crate) fn report_in(request: &Message) -> Option<ReportSeen> {
    let is_its = |it: &Service| request.header("Content-Type") == Some(&it.location_media_type());
    Some(xml::read_report(SERVICES.into_iter().find(is_its)?, &request.body).unwrap())
}

/// A MESSAGE that raises an alarm or cancels one.
pub(crate) struct AlarmSeen {
    pub is_on: bool,
    pub report: Option<ReportSeen>,
}

pub(crate) fn alarm_in(request: &Message) -> Option<AlarmSeen> {
    SERVICES.into_iter().find_map(|service| {
        let info = str::from_utf8(request.part(&service.info_media_type()).unwrap()?).unwrap();
        let info = roxmltree::Document::parse(info).unwrap();
        let indication = info.descendants().find(|it| it.has_tag_name("alert-ind"))?;
        let report = request.part(&service.location_media_type()).unwrap();
        Some(AlarmSeen {
            is_on: indication.first_child()?.text()?.parse().unwrap(),
            report: report.map(|it| xml::read_report(service, it).unwrap()),
        })
    })
}

pub(crate) fn is_alert(report: &ReportSeen) -> bool {
    Emergency::ALL.iter().any(|it| report.trigger_ids.iter().any(|id| id == it.name()))
}
