//! A token request and its answer (RFC 6749 clauses 4.4, 5 and 6), as plain values.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use serde_json::Value;
use url::form_urlencoded;

use super::Token;
use super::config::{ClientAuthMethod, OAuthClient};
use crate::support::exchange::{self, Call, CallId, Response};
use crate::support::net::without_secrets;

/// Few servers take a longer header.
pub(super) const MAX_TOKEN_BYTES: usize = 16 << 10;
/// A refresh token that has been sent may be spent, and then only the answer holds a valid one.
pub(super) const REFRESH_WAIT: Duration = Duration::from_secs(120);
const MAX_QUOTED_CHARS: usize = 200;
const FORM: HeaderValue = HeaderValue::from_static("application/x-www-form-urlencoded");

pub(super) struct Grant<'a> {
    pub client: &'a OAuthClient,
    pub refresh_token: Option<&'a str>,
    pub client_secret: Option<&'a str>,
}

pub(super) struct Answer {
    /// The token counts even if the rest cannot be used, since the issuer may have revoked the old one.
    pub refresh_token: Option<String>,
    pub access: Result<Access, String>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Access {
    pub token: Token,
    pub lifetime: Option<Duration>,
    /// That of the refresh token, which may be the shorter.
    pub refresh_lifetime: Option<Duration>,
}

impl Grant<'_> {
    /// The call follows no redirect, which would carry the secrets elsewhere.
    pub fn call(&self) -> Call {
        let OAuthClient { token_url, id, auth_method, scope, target, timeout } = self.client;
        let timeout =
            if self.refresh_token.is_some() { REFRESH_WAIT.max(*timeout) } else { *timeout };
        let mut call = Call::new(CallId(0), Method::POST, token_url.clone(), timeout);
        let mut form = form_urlencoded::Serializer::new(String::new());
        match self.refresh_token {
            Some(token) => {
                form.extend_pairs([("grant_type", "refresh_token"), ("refresh_token", token)])
            }
            None => form.append_pair("grant_type", "client_credentials"),
        };
        form.extend_pairs(scope.iter().map(|scope| ("scope", scope)));
        form.extend_pairs(target);
        if let Some(basic) = self.basic().filter(|_| *auth_method == ClientAuthMethod::Basic) {
            let mut value =
                HeaderValue::try_from(format!("Basic {basic}")).expect("Base64 is ASCII");
            value.set_sensitive(true);
            call.headers.insert(AUTHORIZATION, value);
        } else {
            form.append_pair("client_id", id);
            form.extend_pairs(self.client_secret.map(|secret| ("client_secret", secret)));
        }
        call.headers.insert(CONTENT_TYPE, FORM);
        call.headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        call.body = form.finish().into();
        call
    }

    pub fn read(&self, response: &Response) -> Answer {
        let failed = |reason| Answer { refresh_token: None, access: Err(reason) };
        let (status, body) = (response.status(), exchange::read_answer::<Value>(response));
        let body = match body {
            Ok(body) if status.is_success() && body["error"].is_null() => body,
            Err(problem) if status.is_success() => {
                return failed(format!("its answer cannot be read: {}", problem.detail));
            }
            body => return failed(self.refusal(status, &body.unwrap_or_default())),
        };
        let refresh_token = body["refresh_token"].as_str().filter(|token| {
            self.refresh_token.is_some() && (1..=MAX_TOKEN_BYTES).contains(&token.len())
        });
        let access = read_access(&body, self.refresh_token.is_some())
            .map_err(|why| format!("its answer cannot be used: {why}"));
        Answer { refresh_token: refresh_token.map(str::to_owned), access }
    }

    fn basic(&self) -> Option<String> {
        let secret = self.client_secret?;
        Some(STANDARD.encode(format!("{}:{}", encoded(&self.client.id), encoded(secret))))
    }

    fn refusal(&self, status: StatusCode, body: &Value) -> String {
        let remedy = match body["error"].as_str() {
            Some("invalid_grant") if self.refresh_token.is_some() => {
                "; put a new token into refresh-token-file"
            }
            Some("invalid_client") => {
                "; check client-id, client-secret-file and client-auth-method"
            }
            Some("invalid_target") => "; check audience and resource",
            Some("invalid_scope") => "; check scope",
            Some("unauthorized_client" | "unsupported_grant_type") => {
                "; the issuer must allow this client the grant"
            }
            None if status.is_redirection() => "; no redirect is followed, so check token-url",
            None if status.is_server_error() => "; the issuer needs attention",
            _ => "",
        };
        let words = ["error", "error_description"].map(|member| body[member].as_str());
        let words = Vec::from_iter(words.into_iter().flatten()).join(": ");
        if words.is_empty() {
            return format!("it answered {status}{remedy}");
        }
        // An issuer may quote the request, as it was sent or decoded.
        let secrets = self.refresh_token.into_iter().chain(self.client_secret);
        let secrets = secrets.flat_map(|secret| [encoded(secret), secret.into()]);
        let words = without_secrets(&words, self.basic().into_iter().chain(secrets));
        let words = words.replace(char::is_control, " ");
        format!("it answered {status} ({words:.MAX_QUOTED_CHARS$}){remedy}")
    }
}

pub(super) fn is_token(text: &str) -> bool {
    (1..=MAX_TOKEN_BYTES).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

fn read_access(body: &Value, is_refresh: bool) -> Result<Access, String> {
    let token = body["access_token"].as_str().ok_or("it has no access_token")?;
    if !is_token(token) {
        return Err(format!(
            "access_token must be 1 to {MAX_TOKEN_BYTES} bytes of printable ASCII, with no spaces"
        ));
    }
    let kind = &body["token_type"];
    if !kind.is_null() && !kind.as_str().is_some_and(|kind| kind.eq_ignore_ascii_case("bearer")) {
        return Err("token_type is not Bearer".into());
    }
    Ok(Access {
        token: token.into(),
        lifetime: lifetime(&body["expires_in"]),
        refresh_lifetime: lifetime(&body["refresh_expires_in"]).filter(|_| is_refresh),
    })
}

/// Some issuers write seconds as a string, and some write 0 for a token that never expires.
fn lifetime(seconds: &Value) -> Option<Duration> {
    let seconds = seconds.as_f64().or_else(|| seconds.as_str()?.parse().ok())?;
    Duration::try_from_secs_f64(seconds).ok().filter(|time| time.as_secs() > 0)
}

fn encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn client(auth_method: ClientAuthMethod) -> OAuthClient {
        OAuthClient {
            token_url: "https://id.example.org/token".parse().unwrap(),
            id: "unit:7".into(),
            auth_method,
            scope: Some("a:b c".into()),
            target: Vec::new(),
            timeout: Duration::from_secs(10),
        }
    }

    fn read(status: u16, body: impl ToString) -> Answer {
        let client = &client(ClientAuthMethod::Basic);
        let response = http::Response::builder().status(status).body(body.to_string().into());
        Grant { client, refresh_token: Some("old/refresh"), client_secret: Some("open sesame") }
            .read(&response.unwrap())
    }

    #[test]
    fn each_grant_and_each_way_to_authenticate_has_its_form() {
        use ClientAuthMethod::{Basic, Post};
        let (refresh, own) = ("refresh_token&refresh_token=r%26%3D", "client_credentials");
        for (method, refresh_token, client_secret, grant, rest, basic) in [
            (Basic, Some("r&="), None, refresh, "&client_id=unit%3A7", None),
            (Basic, None, Some("s +"), own, "", Some("unit%3A7:s+%2B")),
            (Post, None, Some("s +"), own, "&client_id=unit%3A7&client_secret=s+%2B", None),
        ] {
            let call = Grant { client: &client(method), refresh_token, client_secret }.call();
            assert_eq!(call.body, format!("grant_type={grant}&scope=a%3Ab+c{rest}").as_bytes());
            let expected = basic.map(|pair| format!("Basic {}", STANDARD.encode(pair)));
            assert_eq!(exchange::header(&call.headers, &AUTHORIZATION), expected.as_deref());
            assert!(!call.follows_redirects);
        }
    }

    #[test]
    fn only_a_refresh_waits_two_minutes() {
        let client = &client(ClientAuthMethod::Basic);
        let timeout =
            |refresh_token| Grant { client, refresh_token, client_secret: None }.call().timeout;
        assert_eq!([Some("r"), None].map(timeout), [120, 10].map(Duration::from_secs));
    }

    #[test]
    fn a_lifetime_that_makes_no_sense_is_unknown() {
        for (expires_in, seconds) in [
            (json!(300), Some(300)),
            (json!("300"), Some(300)),
            (json!(300.0), Some(300)),
            (json!(0), None),
            (json!(-5), None),
            (json!(1e300), None),
            (json!("NaN"), None),
            (json!(null), None),
        ] {
            let body =
                json!({ "access_token": "t", "token_type": "bearer", "expires_in": expires_in });
            assert_eq!(read(200, body).access.unwrap().lifetime, seconds.map(Duration::from_secs));
        }
    }

    #[test]
    fn a_bad_answer_is_named_in_few_words_and_quotes_no_secret() {
        let quoting =
            "old/refresh old%2Frefresh\nopen sesame open+sesame".to_owned() + &"!".repeat(999);
        for (status, body, words) in [
            (200, "<html>Log in</html>".into(), "not a JSON object"),
            (200, r#"{"access_token": "old/refresh"#.into(), "cannot be read"),
            (200, " ".repeat(300_000), "larger than"),
            (200, json!({ "access_token": 7 }).to_string(), "no access_token"),
            (200, json!({ "access_token": "a\r\nX: y" }).to_string(), "printable ASCII"),
            (200, json!({ "access_token": "a".repeat(20_000) }).to_string(), "16384 bytes"),
            (200, json!({ "access_token": "a", "token_type": "DPoP" }).to_string(), "not Bearer"),
            (200, json!({ "error": "invalid_scope" }).to_string(), "check scope"),
            (302, String::new(), "no redirect is followed"),
            (
                400,
                json!({ "error": "invalid_grant", "error_description": quoting }).to_string(),
                "refresh-token-file",
            ),
        ] {
            let reason = read(status, body).access.unwrap_err();
            assert!(reason.contains(words) && reason.len() < 300, "{reason}");
            assert!(!["old", "sesame", "\n"].iter().any(|it| reason.contains(it)), "{reason}");
        }
    }

    #[test]
    fn a_new_refresh_token_is_kept_from_an_answer_that_is_otherwise_useless() {
        let answer = read(200, json!({ "refresh_token": "new" }));
        assert_eq!((answer.refresh_token.as_deref(), answer.access.is_err()), (Some("new"), true));
        assert_eq!(read(200, json!({ "refresh_token": "" })).refresh_token, None);
    }
}
