//! A listener's limits, in both versions of HTTP.

use tokio::io::AsyncReadExt;

use super::*;

const SHORT: Duration = Duration::from_millis(50);
const LONG: Duration = Duration::from_secs(600);

/// Answers with the request's target, its host and its body. Only `/public` needs no token, and
/// only without a body.
struct Echo;

impl Handler for Echo {
    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        let has_body =
            ["content-length", "transfer-encoding"].map(|it| head.headers.contains_key(it));
        match head.uri == "/public" && has_body.contains(&true) {
            true => Err(Problem::new(StatusCode::UNAUTHORIZED, "no token")),
            false => Ok(()),
        }
    }

    async fn respond(&self, _: IpAddr, request: Request) -> Response {
        let (host, body) = (request.headers().get("host"), str::from_utf8(request.body()).unwrap());
        Response::new(format!("{} {host:?} {body}", request.uri()).into())
    }
}

async fn connect(
    adjust: fn(Listener) -> Listener,
    head_timeout: Duration,
    body_timeout: Duration,
) -> TcpStream {
    let limits =
        Limits { connections: 1, body_bytes: 9, head_timeout, body_timeout, requests_per_s: 99 };
    let listener = adjust(Listener::bind(([127, 0, 0, 1], 0).into(), None).unwrap());
    let socket = TcpStream::connect(listener.address().unwrap()).await.unwrap();
    tokio::spawn(listener.serve(limits, Echo));
    socket
}

/// What a sender hears who stops after `sent`.
async fn heard_after(sent: &str, head_timeout: Duration, body_timeout: Duration) -> String {
    let mut socket = connect(|it| it, head_timeout, body_timeout).await;
    socket.write_all(sent.as_bytes()).await.unwrap();
    let mut heard = String::new();
    timeout(Duration::from_secs(60), socket.read_to_string(&mut heard)).await.unwrap().unwrap();
    heard
}

#[tokio::test]
async fn a_slow_sender_is_cut_off_in_the_head_and_told_so_in_the_body() {
    assert_eq!(heard_after("", SHORT, LONG).await, "");
    assert_eq!(heard_after("POST / HTTP/1.1\r\nHost:", SHORT, LONG).await, "");
    let heard = heard_after("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n{", LONG, SHORT).await;
    assert!(heard.starts_with("HTTP/1.1 408") && heard.contains("the body took longer"), "{heard}");
}

#[cfg(feature = "server")]
mod in_http_2 {
    use h2::client::SendRequest;
    use tokio::task::JoinHandle;

    use super::*;

    async fn start(idle: Duration, body: Duration) -> (SendRequest<Bytes>, JoinHandle<()>) {
        let socket = connect(Listener::offering_http2, idle, body).await;
        let (sender, connection) = h2::client::handshake(socket).await.unwrap();
        (sender, tokio::spawn(async { drop(connection.await) }))
    }

    /// Sends the parts of a body with no length, and ends it if `is_whole`.
    async fn ask(
        sender: &mut SendRequest<Bytes>,
        (method, path): (&str, &str),
        parts: &[&'static str],
        is_whole: bool,
    ) -> (u16, String) {
        let request = http::Request::builder().method(method).uri(format!("http://lms.test{path}"));
        let (answer, mut body) =
            sender.send_request(request.body(()).unwrap(), parts.is_empty()).unwrap();
        for (place, part) in parts.iter().enumerate() {
            body.send_data((*part).into(), is_whole && place + 1 == parts.len()).unwrap();
        }
        let (head, mut rest) = answer.await.unwrap().into_parts();
        assert!(head.headers["cache-control"] == "no-store" && head.headers.contains_key("date"));
        let text = rest.data().await.map(Result::unwrap).unwrap_or_default();
        (head.status.as_u16(), String::from_utf8_lossy(&text).into())
    }

    #[tokio::test]
    async fn a_handler_sees_the_same_request_and_the_same_limits_hold_on_one_connection() {
        let (mut sender, _connection) = start(LONG, LONG).await;
        let (post, sender) = (("POST", "/a?b=c"), &mut sender);
        assert_eq!(ask(sender, post, &["12345", "67890"], false).await.0, 413);
        assert_eq!(ask(sender, ("GET", "/public"), &["1"], false).await.0, 401);
        assert_eq!(ask(sender, ("HEAD", "/public"), &[], true).await, (200, String::new()));
        let echo = r#"/a?b=c Some("lms.test") 123456789"#;
        assert_eq!(ask(sender, post, &["12345", "6789"], true).await, (200, echo.into()));
    }

    #[tokio::test]
    async fn a_slow_body_is_refused_and_only_an_idle_connection_is_closed() {
        let (mut sender, connection) = start(SHORT * 10, SHORT * 20).await;
        assert_eq!(ask(&mut sender, ("POST", "/"), &["{"], false).await.0, 408);
        timeout(Duration::from_secs(60), connection).await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn a_connection_that_says_nothing_is_closed() {
        let mut socket = connect(Listener::offering_http2, SHORT, LONG).await;
        let heard = timeout(Duration::from_secs(60), socket.read(&mut [0])).await;
        assert_eq!(heard.unwrap().unwrap(), 0);
    }
}
