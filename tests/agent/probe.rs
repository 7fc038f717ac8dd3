//! `lmc check --probe`.

use super::sources::answer_as_modem;
use super::*;

/// The exit code, and what was printed.
fn probe(device: &Device) -> (i32, String) {
    let finished = device.lmc(&["check", "--probe"]);
    (finished.code.unwrap(), finished.stdout)
}

fn with_log(api_root: &str) -> Device {
    let device = Device::new(api_root);
    device.write("gnss", epochs(0..3));
    device
}

#[test]
fn a_sound_device_passes_and_nothing_is_registered_or_stored() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    device.set("modem.port = 'modem'\ngnss.ignore-checksums = true");
    let (modem, _far) = pty_at(&device.path("modem"));
    answer_as_modem(modem);
    let (mut receiver, _far) = pty_at(&device.path("gnss"));
    for second in 0..2 {
        let gga =
            format!("$GPGGA,12000{second}.00,4800.0000,N,01131.4100,E,1,09,1.2,5.0,M,4.0,M,,");
        let text = format!(
            "{}{gga}\r\n$GPGSA,A,3,,,,,,,,,,,,,2.0,1.2,1.6\r\n",
            epochs(second..second + 1)
        );
        std::io::Write::write_all(&mut receiver, text.as_bytes()).unwrap();
    }
    let (code, text) = probe(&device);
    for words in ["3D fix", "satellites used: 9", "HDOP 1.2", "001-01-0A1F30D", "gives a config"] {
        assert_has(&text, words);
    }
    assert_eq!(code, 0, "{text}");
    assert_eq!(server.requests("POST", "/registrations").len(), 0);
    assert!(!device.path("lmc.db").exists() && !device.path("lmc.db.lock").exists());
}

#[test]
fn each_part_that_fails_is_named() {
    let nobody = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let device = Device::new(&format!("http://{}", nobody.local_addr().unwrap()));
    device.set("modem.port = 'modem'\nserver.timeout = '200ms'");
    let _silent = pty_at(&device.path("modem"));
    let (code, text) = probe(&device);
    assert_eq!((code, text.matches("FAILED").count()), (1, 3), "{text}");
    for words in ["cannot open", "answer", "no answer in time"] {
        assert_has(&text, words);
    }
}

#[test]
fn a_server_that_half_works_fails() {
    let server = Mock::start(every_fix());
    let device = with_log(&server.url);
    let answers: [(Answer, &str); 4] = [
        (|| Reply::json(401, &json!({ "detail": TOKEN })), "is the token this device's?"),
        (|| Reply::status(404), "is server.api-root right?"),
        (|| Reply::bytes(200, "<html>Sign in</html>"), "configuration is unusable"),
        (|| Reply::status(503), "503"),
    ];
    for (answer, words) in answers {
        server.script(move |_| Some(answer()));
        let (code, text) = probe(&device);
        assert_eq!((code, text.matches("FAILED").count()), (1, 1), "{text}");
        assert_has(&text, words);
        assert!(!text.contains(TOKEN), "{text}");
    }
    server.script(|it| Some(Reply::status(if it.is("GET", "/registrations") { 405 } else { 404 })));
    assert_eq!(probe(&device).0, 0);
}

#[test]
fn a_token_of_another_user_fails_and_leaves_nothing_at_the_server() {
    let lms = Lms::start(&every_fix(), "");
    let device = with_log(&lms.url);
    let (code, text) = probe(&device);
    assert_has(&text, "the token is this user's");
    assert_eq!(code, 0, "{text}");

    let own = "sip:unit7@MCPTT.example.org";
    for (ids, expected) in [([own, "sip:a&b@mcdata.example.org"], 0), ([own, DISPATCHER], 1)] {
        device.set(&format!("identity.mc-service-ids = {ids:?}"));
        assert_eq!(probe(&device).0, expected, "{ids:?}");
    }

    device.set(&format!("identity.mc-service-ids = [{USER:?}]"));
    device.set(&format!("server.token-file = {:?}", lms.path("dispatch.token")));
    for extensions in [true, false] {
        device.set(&format!("server.extensions = {extensions}"));
        let (code, text) = probe(&device);
        assert_has(
            &text,
            &format!("belongs to {DISPATCHER}, but identity.mc-service-ids has {USER}"),
        );
        assert_eq!((code, text.matches("FAILED").count()), (1, 1), "{text}");
    }
    let request = client(None).get(format!("{}/console/devices", lms.url));
    let known = request.bearer_auth(DISPATCH_TOKEN).send().unwrap().text().unwrap();
    assert_has(&known, r#""devices":[]"#);
}

#[test]
fn a_server_that_does_not_say_whose_the_token_is_passes_with_that_caveat() {
    let server = Mock::start(every_fix());
    let device = with_log(&server.url);
    let answers: [Answer; 4] = [
        || Reply::status(404),
        || Reply::status(403),
        || Reply::json(200, &json!({})),
        || Reply::Raw(Vec::new()),
    ];
    for answer in answers {
        server.script(move |request| (!request.is("GET", "/configurations")).then(answer));
        let (code, text) = probe(&device);
        assert_has(&text, &format!("could not tell whether the token belongs to {USER}"));
        assert_eq!(code, 0, "{text}");
    }
    assert_eq!(server.requests("POST", "/locationreports").len(), 0);
}

#[test]
fn a_running_agent_is_asked_and_not_disturbed() {
    let mut harness = Harness::start("gnss.max-age = '10m'");
    harness.drive(3);
    let (code, text) = probe(&harness.device);
    assert_has(&text, "says the running agent");
    assert_eq!(code, 0, "{text}");
    harness.drive(3);
    harness.assert_every_report_arrives();
    let count = |method| harness.server.requests(method, "/registrations").len();
    assert_eq!(["POST", "PUT", "DELETE"].map(count), [1, 0, 0]);
}
