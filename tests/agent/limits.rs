//! Each limit's refusal, and that no peer can stop the agent from doing its job.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use flate2::write::GzEncoder;

use super::*;

/// Far below what any of the inputs here would take, if it were kept.
const MEMORY_BOUND_KB: u64 = 100_000;

/// A callback, spoken to byte by byte.
struct Endpoint {
    address: String,
    path: String,
}

impl Endpoint {
    fn of(harness: &Harness, member: &str) -> Self {
        let uri = harness.server.callback(member);
        let (address, path) = uri["http://".len()..].split_once('/').unwrap();
        Self { address: address.into(), path: format!("/{path}") }
    }

    fn connect(&self) -> TcpStream {
        let socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket
    }

    fn request(&self, headers: &str, body: &[u8]) -> Vec<u8> {
        let head = format!("POST {} HTTP/1.1\r\nConnection: close\r\n{headers}\r\n\r\n", self.path);
        [head.as_bytes(), body].concat()
    }

    /// Sends everything before it reads, as simple clients do.
    fn send(&self, headers: &str, body: &[u8]) -> String {
        let (mut socket, mut answer) = (self.connect(), String::new());
        socket.write_all(&self.request(headers, body)).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    }

    fn post(&self, body: impl ToString) -> String {
        let body = body.to_string();
        self.send(&format!("Content-Length: {}", body.len()), body.as_bytes())
    }
}

#[track_caller]
fn assert_refused(answer: &str, status: u16, cause: &str) {
    assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
    assert_has(answer, cause);
}

/// 200 MiB of spaces in about 200 KiB.
fn gzip_bomb() -> Vec<u8> {
    let mut member = GzEncoder::new(Vec::new(), flate2::Compression::best());
    member.write_all(&vec![b' '; 1 << 20]).unwrap();
    member.finish().unwrap().repeat(200)
}

fn deeply_nested() -> String {
    format!("{{\"ext\": {}", "[".repeat(100_000))
}

#[track_caller]
fn assert_unharmed(harness: &mut Harness) {
    assert_eq!(harness.device.status()["criteria"], json!(["moved"]));
    harness.drive(2);
    harness.assert_every_report_arrives();
    let status = std::fs::read_to_string(format!("/proc/{}/status", harness.agent.child.id()));
    let peak =
        status.unwrap().split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse();
    assert!(peak.as_ref().is_ok_and(|kb: &u64| *kb < MEMORY_BOUND_KB), "{peak:?} kB");
    assert!(!harness.agent.log().contains("panicked"));
}

#[test]
fn a_body_or_a_head_that_is_too_large_is_refused_without_being_kept() {
    let mut harness = Harness::start("");
    let endpoint = Endpoint::of(&harness, "locationConfigUri");
    let cause = "larger than 262144 bytes";
    assert_refused(&endpoint.post(" ".repeat(20 << 20)), 413, cause);
    assert_refused(&endpoint.send("Content-Length: 262145", b""), 413, cause);
    assert_refused(
        &endpoint.send("Content-Length: 999999\r\nExpect: 100-continue", b""),
        413,
        cause,
    );
    let chunks = format!("1000\r\n{}\r\n", " ".repeat(0x1000)).repeat(100);
    assert_refused(&endpoint.send("Transfer-Encoding: chunked", chunks.as_bytes()), 413, cause);
    let bomb = gzip_bomb();
    let headers = format!("Content-Encoding: gzip\r\nContent-Length: {}", bomb.len());
    assert_refused(&endpoint.send(&headers, &bomb), 413, cause);
    assert_refused(
        &endpoint.send(&format!("Cookie: {}", "x".repeat(100_000)), b""),
        431,
        "Too Large",
    );

    let largest = format!("{}{}", every_fix(), " ".repeat(262_144 - every_fix().to_string().len()));
    assert_has(&endpoint.post(largest), "HTTP/1.1 204");
    assert_unharmed(&mut harness);
}

#[test]
fn a_message_past_a_limit_is_refused_by_the_member_s_name() {
    let mut harness = Harness::start("");
    let [configure, ask] =
        ["locationConfigUri", "locationRequestUri"].map(|it| Endpoint::of(&harness, it));
    let criteria = |criteria: Value| configure.post(json!({ "triggeringCriteria": criteria }));
    let circle = json!({ "shape": "POINT_UNCERTAINTY_CIRCLE", "point": { "lat": 1, "lon": 1 }, "uncertainty": 9 });
    let areas = json!({ "geographicalAreaChange": { "enterSpecifcArea": { "geoAreas": vec![circle; 129] } } });
    let zones = vec![json!({ "trackingArea": "2b1c" }); 1025];
    let zones = json!({ "trackingAreaChange": { "enterSpecificTrackingArea": { "trackingAreas": zones } } });
    let long_id =
        json!({ "periodicReport": { "periodicReport": 1, "triggerId": "x".repeat(257) } });
    for (answer, member, limit) in [
        (criteria(areas), "geoAreas", "128"),
        (criteria(zones), "triggeringCriteria", "1024"),
        (criteria(long_id), "triggerId", "256"),
        (configure.post(deeply_nested()), "nested", "32"),
        (ask.post(json!({ "requestId": "x".repeat(257) })), "requestId", "256"),
        (
            ask.post(
                json!({ "requestLocationHistory": {}, "ext": { "triggerIds": vec!["a"; 1025] } }),
            ),
            "triggerIds",
            "1024",
        ),
    ] {
        assert_refused(&answer, 400, member);
        assert_has(answer.split_once("\"detail\"").unwrap().1, limit);
    }
    assert_refused(&ask.send("Content-Type: text/xml", b""), 415, "application/json");
    assert_refused(&ask.send("Content-Encoding: br", b""), 415, "gzip");
    assert_unharmed(&mut harness);
}

#[test]
fn garbled_requests_harm_nothing() {
    let mut harness = Harness::start("");
    let endpoint = Endpoint::of(&harness, "locationRequestUri");
    let body = br#"{"requestLocationHistory":{"numberOfReports":9,"startTime":"2026-03-01T12:00:00Z"},"ext":{"cancelHistory":true}}"#;
    let sound = endpoint.request(&format!("Content-Length: {}", body.len()), body);
    harness.store(1);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut bytes = sound.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(..sound.len())] = random.u8(..);
        }
        let mut socket = endpoint.connect();
        socket.write_all(&bytes).unwrap();
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        socket.read_to_end(&mut Vec::new()).unwrap();
    }
    harness.device.event("link-up");
    wait_until("the rate to recover", || endpoint.post("[").contains(" 400 "));
    assert_unharmed(&mut harness);
}

#[test]
fn a_server_s_endless_or_inflating_answers_harm_nothing() {
    fn endless(head: &str, again: &str) -> Reply {
        Reply::Endless(format!("HTTP/1.1 {head}").into(), again.repeat(1000).into())
    }
    let answers: [(Answer, &str); 5] = [
        (|| endless("200 OK\r\n\r\n", " "), "larger than 262144 bytes"),
        (|| endless("200 OK\r\n", "Again: and again\r\n"), "message head is too large"),
        (|| Reply::bytes(200, deeply_nested()), "nested"),
        (
            || Reply::bytes(200, gzip_bomb()).with("Content-Encoding", "gzip"),
            "larger than 262144 bytes",
        ),
        (|| endless("500 Oh\r\nContent-Length: 99999999999999\r\n\r\n", "x"), "500 Internal"),
    ];
    let mut harness = Harness::start("");
    for (answer, cause) in answers {
        harness.device.event("link-down");
        harness.server.script(move |request| (request.method == "GET").then(answer));
        let seen = harness.agent.log().len();
        harness.device.event("link-up");
        wait_until(cause, || harness.agent.log()[seen..].contains(cause));
    }
    harness.server.behave();
    assert_unharmed(&mut harness);
}

#[test]
fn idle_connections_make_room_for_the_server() {
    let mut harness = Harness::start("");
    let endpoint = Endpoint::of(&harness, "locationRequestUri");
    let idle: Vec<_> = (0..200).map(|_| endpoint.connect()).collect();
    assert_has(&endpoint.post(json!({ "requestHistoryStatus": true })), "HTTP/1.1 200");
    let is_open = |socket: &&TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.peek(&mut [0]).is_err()
    };
    assert!(idle.iter().filter(is_open).count() <= 64);
    assert_unharmed(&mut harness);
}

#[test]
fn a_flood_of_callbacks_is_refused_and_does_not_stop_fixes_from_being_stored() {
    let mut harness = Harness::start("");
    harness.device.event("link-down");
    let endpoint = Endpoint::of(&harness, "locationRequestUri");
    let (is_over, was_refused) = (AtomicBool::new(false), AtomicBool::new(false));
    let flood = |path: &str| {
        let request = format!(
            "POST {path} HTTP/1.1\r\nContent-Length: 29\r\n\r\n{{\"requestHistoryStatus\":true}}"
        );
        while !is_over.load(Ordering::Relaxed) {
            let (mut socket, mut answers) = (endpoint.connect(), String::new());
            socket.write_all(request.repeat(100).as_bytes()).unwrap();
            socket.shutdown(std::net::Shutdown::Write).unwrap();
            socket.read_to_string(&mut answers).unwrap();
            let has_refusal = answers.contains("more than 200 requests a second");
            was_refused
                .fetch_or(has_refusal && answers.contains("retry-after: 1"), Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| {
        for path in [&endpoint.path, &endpoint.path, &endpoint.path, "/stranger"] {
            scope.spawn(|| flood(path));
        }
        let work = scope.spawn(|| {
            wait_until("a 429", || was_refused.load(Ordering::Relaxed));
            harness.drive(100);
            wait_until("the reports to be on disk", || on_disk(&harness.device) == 100);
        });
        let worked = work.join();
        is_over.store(true, Ordering::Relaxed);
        worked.unwrap();
    });
    wait_until("the rate to recover", || endpoint.post("[").contains(" 400 "));
}

#[test]
fn a_log_that_nobody_reads_does_not_stop_the_agent() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    let mut receiver = device.plug_in();
    let mut run = device.command(&["run", "--log", "debug"]);
    let mut agent = Process::adopt(run.stderr(Stdio::piped()).spawn().unwrap());
    device.wait_until_configured();
    std::thread::spawn(move || (receiver.drive(600), std::thread::park()));
    collect_burst(&server, &device, 600);

    let log = BufReader::new(agent.child.stderr.take().unwrap());
    let reader =
        std::thread::spawn(|| log.lines().any(|line| line.unwrap().contains("this log dropped")));
    wait_until("word of the dropped lines", || {
        device.event("emergency-end");
        reader.is_finished()
    });
    assert!(reader.join().unwrap());
    // Now the pipe is closed as well.
    device.event("emergency-alert");
    agent.stop();
}

#[test]
fn the_control_socket_bounds_lines_and_connections() {
    let harness = Harness::start("");
    let answer = harness.device.control(&"x".repeat(20_000)).unwrap();
    assert_eq!(answer["error"], "a line is longer than 16384 bytes");
    let mut idle = Vec::new();
    let refusal = wait_for("a refusal", || {
        idle.extend((0..64).map(|_| UnixStream::connect(harness.device.path("lmc.sock")).unwrap()));
        Some(harness.device.lmc(&["status"])).filter(|it| it.code != Some(0)).ok_or(idle.len())
    });
    assert_has(&refusal.failure(1), "more than 64 connections");
    drop(idle);
    harness.device.wait_until_configured();
}
