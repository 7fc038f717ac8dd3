//! HTTP/2 and compressed reports, between the real `lmc` and the real `lms`.

use std::io::Write;

use super::*;

const TLS: &str = "tls = { cert-file = 'lms.pem', key-file = 'lms.key' }";

fn lms_with_tls() -> (Lms, String) {
    let mut lms = Lms::start(&every_fix(), "");
    let papers = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    lms.process.stop();
    std::fs::write(lms.path("lms.pem"), papers.cert.pem()).unwrap();
    std::fs::write(lms.path("lms.key"), papers.signing_key.serialize_pem()).unwrap();
    let keys = std::fs::read_to_string(lms.path("lms.toml")).unwrap();
    std::fs::write(lms.path("lms.toml"), overlay(&keys, TLS)).unwrap();
    lms.restart();
    let trust = format!("server.tls.ca-file = {:?}", lms.path("lms.pem"));
    (lms, trust)
}

/// How many connections a device that polls needs for its first reports.
fn connections(lms: &Lms, keys: &str) -> usize {
    let link = Proxy::to(lms.address());
    let device = Device::new(&link.url.replace("http", lms.url.split_once(':').unwrap().0));
    device.set(&format!("callback.enabled = false\n{keys}"));
    let (mut receiver, _agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    for reports in 1..=5 {
        receiver.drive(1);
        device.wait_for(|status| status["delivered_live"] == reports);
    }
    link.connections()
}

#[test]
fn over_tls_reports_and_the_poll_share_a_connection_unless_http_2_is_turned_off() {
    let (lms, trust) = lms_with_tls();
    for (key, expected) in
        [("", 1), ("server.http = 'auto'", 1), ("server.http = '2'", 1), ("server.http = '1.1'", 2)]
    {
        assert_eq!(connections(&lms, &format!("{trust}\n{key}")), expected, "{key}");
    }
}

#[test]
fn without_tls_http_2_is_spoken_only_on_demand() {
    let lms = Lms::start(&every_fix(), "");
    assert_eq!((connections(&lms, ""), connections(&lms, "server.http = '2'")), (2, 1));
}

#[test]
fn a_server_that_lacks_the_version_that_is_demanded_is_named_as_the_cause() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let device = Device::new(&format!("http://{}", listener.local_addr().unwrap()));
    device.set("server.http = '2'");
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let _ = socket.write_all(b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n");
            let _ = std::io::copy(&mut socket, &mut std::io::sink());
        }
    });
    let _agent = device.start();
    device.wait_for(|status| says(&status["reason"], "server.http"));
}

#[test]
fn an_unknown_version_is_refused_with_the_choices() {
    let device = Device::new("http://localhost");
    for value in ["'3'", "2"] {
        device.set(&format!("server.http = {value}"));
        let refusal = device.lmc(&["check"]).failure(2);
        assert!(refusal.contains("server.http") && refusal.contains("1.1"), "{refusal}");
    }
}

#[test]
fn a_live_report_goes_in_the_coding_that_the_server_offers() {
    let lms = Lms::start(&every_fix(), "");
    for (keys, coding) in [("", "mcloc-1"), ("server.extensions = false", "gzip")] {
        let link = Proxy::to(lms.address());
        let device = Device::new(&link.url);
        device.set(keys);
        let (mut receiver, _agent) = (device.plug_in(), device.start());
        device.wait_until_configured();
        receiver.drive(1);
        device.wait_for(|status| status["delivered_live"] == 1);
        let report = || link.requests().into_iter().find(|it| it.is("POST", "/locationreports"));
        wait_until("the link has noted the report", || report().is_some());
        let report = report().unwrap();
        assert_eq!((report.header("content-encoding"), second_of(&report.body)), (Some(coding), 0));
        assert_eq!(report.header("accept"), None);
    }
}

#[test]
fn lms_refuses_a_body_in_the_dictionary_s_coding_that_is_bad_or_too_large() {
    let lms = Lms::start(&every_fix(), "");
    let deflated = |plain: &[u8]| {
        let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), Default::default());
        let mut crc = flate2::Crc::new();
        encoder.write_all(plain).unwrap();
        crc.update(plain);
        [encoder.finish().unwrap(), crc.sum().to_le_bytes().into()].concat()
    };
    let sound = deflated(b"{}");
    for (resource, coding, body, status, words) in [
        ("locationreports", "mcloc-1", sound.clone(), 201, ""),
        ("locationreports", "mcloc-2", sound.clone(), 415, "mcloc-1"),
        ("locationreports", "mcloc-1", Vec::new(), 400, "is not mcloc-1"),
        ("locationreports", "mcloc-1", b"{\"plain\": true}".into(), 400, "is not mcloc-1"),
        ("locationreports", "mcloc-1", [&sound[..], b"x"].concat(), 400, "checksum"),
        ("locationreports", "mcloc-1", deflated(&vec![b' '; 17 << 20]), 413, "larger than"),
        ("registrations", "mcloc-1", deflated(&vec![b' '; 257 << 10]), 413, "larger than"),
    ] {
        let request = client(None).post(format!("{}/lms-reporting/v1/{resource}", lms.url));
        let request = request.bearer_auth(TOKEN).header("content-encoding", coding).body(body);
        let answer = request.send().unwrap();
        assert_eq!(answer.status(), status, "{words}");
        assert_has(&answer.text().unwrap(), words);
    }
}
