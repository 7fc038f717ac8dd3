//! An HTTP proxy that the operator has named. Calls over TLS pass it in a CONNECT tunnel.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::PROXY_AUTHORIZATION;
use http::{HeaderName, HeaderValue, StatusCode};
use url::Url;

#[derive(Clone)]
pub(crate) struct Proxy {
    url: Url,
    /// `user:password`, for Basic authentication.
    credentials: Option<String>,
}

#[cfg(feature = "daemon")]
impl Proxy {
    /// Takes a URL, or `host:port`. No error quotes it, since it might hold a password.
    pub fn new(text: &str) -> Result<Self, String> {
        let scheme = if text.contains("://") { "" } else { "http://" };
        if text.contains('@') {
            return Err(
                "must not hold a user name or a password; use proxy-credentials-file".into()
            );
        }
        // A tunnel shows a plain proxy nothing but the server's name.
        let url = super::peer_url(&format!("{scheme}{}", text.trim()), true)?;
        if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
            return Err("must be a host and a port, such as http://proxy.example.org:3128".into());
        }
        Ok(Self { url, credentials: None })
    }

    /// `line` is `user:password`.
    pub fn with_credentials(self, line: &str, allow_plain_http: bool) -> Result<Self, String> {
        line.split_once(':').ok_or("must hold user:password")?;
        super::peer_url(self.url.as_str(), allow_plain_http)
            .map_err(|why| format!("the password would go to the proxy unencrypted: {why}"))?;
        Ok(Self { credentials: Some(line.into()), ..self })
    }

    /// Through a proxy on another machine, even a call to loopback leaves this one.
    pub fn check_target(&self, target: &Url, allow_plain_http: bool) -> Result<(), String> {
        if target.scheme() == "http" && !super::is_loopback(&self.url) && !allow_plain_http {
            return Err("plain HTTP through a proxy off loopback needs allow-plain-http = true; \
                        better, use https"
                .into());
        }
        Ok(())
    }

    /// The password, plain and as it is sent.
    pub fn secrets(&self) -> Vec<String> {
        let Some(line) = &self.credentials else { return Vec::new() };
        vec![STANDARD.encode(line), line.split_once(':').unwrap_or_default().1.into()]
    }
}

impl Proxy {
    pub fn url(&self) -> &Url {
        &self.url
    }

    pub fn uses_tls(&self) -> bool {
        self.url.scheme() == "https"
    }

    pub(super) fn authorization(&self) -> Option<(HeaderName, HeaderValue)> {
        let encoded = STANDARD.encode(self.credentials.as_ref()?);
        let mut value = HeaderValue::try_from(format!("Basic {encoded}")).expect("Base64 is ASCII");
        value.set_sensitive(true);
        Some((PROXY_AUTHORIZATION, value))
    }

    /// What the answer to a CONNECT means.
    pub(super) fn refusal(status: StatusCode) -> String {
        let meaning = match status {
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                "and needs the right user and password in proxy-credentials-file"
            }
            _ => "so it refuses this user or this host, or cannot reach the host",
        };
        format!("it answered {}, {meaning}", status.as_u16())
    }

    /// Why a connection through the proxy could not be made.
    pub(super) fn explain(&self, reason: &str) -> String {
        format!("through the proxy {}: {reason}", self.url.origin().ascii_serialization())
    }
}
