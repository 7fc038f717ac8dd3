//! An explicit HTTP proxy.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::*;

const PASSWORD: &str = "p%41ss:wö rd";
const CREDENTIALS: &str = "Basic dW5pdDc6cCU0MXNzOnfDtiByZA==";
const WITH_CREDENTIALS: &str = "server.proxy-credentials-file = 'proxy.secret'";

/// Tunnels to one mock, whatever host is asked for. Gives its URL, and the requests that it got.
pub fn tunnel_to(server: &Mock) -> (String, Arc<Mutex<Vec<Request>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (target, seen) =
        (server.url.split_once("://").unwrap().1.to_owned(), Arc::<Mutex<Vec<_>>>::default());
    let requests = seen.clone();
    thread::spawn(move || {
        for mut near in listener.incoming().flatten() {
            let Some(request) = Request::read(&mut BufReader::new(&near)) else { continue };
            let is_known = request.header("proxy-authorization") == Some(CREDENTIALS);
            requests.lock().unwrap().push(request);
            let _ = write!(near, "HTTP/1.1 {} \r\n\r\n", if is_known { 200 } else { 407 });
            if is_known {
                let far = TcpStream::connect(&target).unwrap();
                pipe(&near, &far);
                pipe(&far, &near);
            }
        }
    });
    (url, seen)
}

pub fn pipe(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Both)
    });
}

pub fn use_proxy(device: &Device, url: &str) {
    device.set(&format!("server.proxy = '{url}'\n{WITH_CREDENTIALS}"));
    device.write("proxy.secret", format!("unit7:{PASSWORD}\n"));
}

#[test]
fn plain_calls_go_to_the_proxy_whatever_the_environment_says_and_its_password_is_never_logged() {
    let (proxy, unused) = (Mock::start(every_fix()), Mock::start(every_fix()));
    let device = Device::new(&unused.url);
    use_proxy(&device, &proxy.url);
    proxy.script(|_| {
        Some(Reply::json(407, &json!({ "detail": format!("not {PASSWORD}, {CREDENTIALS}") })))
    });
    let mut run = device.command(&["run"]);
    run.env("RUST_LOG", "trace").env("http_proxy", &unused.url).env("no_proxy", "*");
    let agent = device.start_with(&mut run);
    device.wait_for(|status| says(&status["reason"], "not [secret], Basic [secret]"));
    proxy.behave();
    device.wait_until_configured();
    let registration = &proxy.requests("POST", "/registrations")[0];
    assert!(registration.path.starts_with(&unused.url));
    assert_eq!(registration.header("proxy-authorization"), Some(CREDENTIALS));
    assert!(unused.requests("POST", "").is_empty());
    assert!(!agent.log().contains(PASSWORD) && !agent.log().contains(&CREDENTIALS[6..]));
}

#[test]
fn a_proxy_that_is_away_is_named_and_never_bypassed() {
    let server = Mock::start(every_fix());
    // Bound, so that the port stays ours, and not listening.
    let away = tokio::net::TcpSocket::new_v4().unwrap();
    away.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (device, url) = (Device::new(&server.url), away.local_addr().unwrap().to_string());
    use_proxy(&device, &url);
    let _agent = device.start();
    device.wait_for(|status| says(&status["reason"], &format!("through the proxy http://{url}")));
    assert!(server.requests("POST", "").is_empty());
}

#[test]
fn nothing_secret_goes_unencrypted_to_a_proxy_elsewhere_unless_that_is_allowed() {
    let (plain, tls) = ("http://localhost", "https://localhost");
    let allowed = format!("{WITH_CREDENTIALS}\nserver.allow-plain-http = true");
    for (api_root, proxy, keys, fault) in [
        (tls, "http://proxy.example.org:3128", "", None),
        (tls, "https://proxy.example.org", WITH_CREDENTIALS, None),
        (plain, "proxy.example.org:3128", &allowed, None),
        (plain, "http://proxy.example.org:3128", "", Some("server.proxy: plain HTTP")),
        (tls, "http://proxy.example.org:3128", WITH_CREDENTIALS, Some("unencrypted")),
        (tls, "http://unit7:hunter2@localhost", "", Some("use proxy-credentials-file")),
        (tls, "socks5://localhost", "", Some("must start with")),
        (tls, "http://localhost/proxy.pac", "", Some("a host and a port")),
        (tls, "localhost:3128", "server.proxy-credentials-file = 'token'", Some("user:password")),
    ] {
        let device = Device::new(api_root);
        device.set(&format!("server.proxy = '{proxy}'\n{keys}"));
        device.write("proxy.secret", "unit7:hunter2");
        let checked = device.lmc(&["check"]);
        assert!(!checked.stderr.contains("hunter2"));
        match fault {
            Some(words) => assert_has(&checked.failure(2), words),
            None => assert_has(&checked.success(), "is valid"),
        }
    }
}
