//! Logs, pipes, absent receivers and modems, all the way to the server.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use super::*;

fn every(seconds: u32) -> Value {
    json!({ "triggeringCriteria": { "periodicReport": { "periodicReport": seconds } } })
}

#[test]
fn a_log_at_any_speed_keeps_the_period_on_its_own_time() {
    for speed in ["500", "'max'"] {
        let server = Mock::start(every(30));
        let device = Device::new(&server.url);
        // A tunnel from 100 s to 200 s.
        device.write("gnss", epochs(0..100) + &epochs(200..301));
        device.set(&format!("gnss.speed = {speed}"));
        let _agent = device.start();
        let reports = server.wait_for_reports(11);
        let times: Vec<_> = reports.iter().map(second_of).collect();
        assert_eq!(times[..11], [0, 30, 60, 90, 99, 99, 99, 210, 240, 270, 300]);
        let in_tunnel = &reports[5]["ext"];
        assert_eq!(in_tunnel["measurementCode"], "LAST_KNOWN");
        assert_eq!(in_tunnel["triggeredAt"], "2026-03-01T12:02:30.000Z");
    }
}

#[test]
fn an_endless_log_at_full_speed_leaves_the_agent_responsive() {
    let server = Mock::start(every(600));
    let device = Device::new(&server.url);
    device.write("gnss", epochs(0..100));
    device.set("gnss = { speed = 'max', loop = true }");
    let mut agent = device.start();
    device.wait_for(|status| count(&status["fixes"]) > 2000);
    assert_eq!(server.ask(json!({}))["triggerId"], json!(["on-demand"]));
    agent.stop();
}

#[test]
fn standard_input_is_live_and_its_end_does_not_stop_the_agent() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    device.set("gnss.source = '-'");
    let mut agent = device.start_with(device.command(&["run"]).stdin(Stdio::piped()));
    // At once, so that the epochs are there before the first configuration is.
    agent.child.stdin.take().unwrap().write_all(epochs(0..500).as_bytes()).unwrap();
    assert_eq!(seconds(&collect_burst(&server, &device, 500)), (0..500).collect());
    device.wait_for(|status| says(&status["problems"], "standard input"));
    assert_eq!(second_of(&server.ask(json!({}))), 499);
    agent.stop();
}

#[test]
fn an_open_and_idle_standard_input_does_not_hold_up_a_stop() {
    let device = Device::new(&Mock::start(every_fix()).url);
    device.set("gnss.source = '-'");
    device.start_with(device.command(&["run"]).stdin(Stdio::piped())).stop();
}

#[test]
fn a_receiver_that_is_absent_or_unplugged_is_named_and_taken_up_later() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    let _agent = device.start();
    device.wait_until_configured();
    device.wait_for(|status| says(&status["problems"], "cannot open"));
    device.event("emergency-alert");
    let alert = server.wait_for_reports(1).remove(0);
    assert_eq!(alert["reportType"], "EMERGENCY");
    assert_eq!(alert["ext"]["measurementCode"], "NO_POSITION");

    for second in [0, 1] {
        let mut receiver = device.plug_in();
        receiver.sent = second;
        receiver.drive(1);
        assert_eq!(second_of(server.wait_for_reports(second as usize + 2).last().unwrap()), second);
        // The kernel gives a closed pty's name to the next, which may be another test's.
        std::fs::remove_file(device.path("gnss")).unwrap();
        drop(receiver);
        device.wait_for(|status| says(&status["problems"], "gnss"));
    }
}

/// One that is registered on LTE.
pub fn answer_as_modem(mut port: std::fs::File) {
    std::thread::spawn(move || {
        for command in BufReader::new(port.try_clone().unwrap()).split(b'\r').map_while(Result::ok)
        {
            let answer = match command.trim_ascii() {
                b"AT+CEREG?" => "+CEREG: 2,1,\"2b1c\",\"00a1f30d\",7\r\nOK",
                b"AT+COPS?" => "+COPS: 0,2,\"00101\",7\r\nOK",
                b"AT+C5GREG=2" | b"AT+C5GREG?" => "ERROR",
                _ => "OK",
            };
            let _ = port.write_all(format!("\r\n{answer}\r\n").as_bytes());
        }
    });
}

#[test]
fn a_modem_puts_its_cell_in_reports_and_says_when_the_network_goes() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    device.set("modem.port = 'modem'");
    let (mut modem, _far) = pty_at(&device.path("modem"));
    answer_as_modem(modem.try_clone().unwrap());
    let mut harness = Harness { receiver: device.plug_in(), agent: device.start(), device, server };
    harness.device.wait_until_configured();
    harness.device.wait_for(|status| status["serving_cells"][0].is_string());
    harness.drive(1);
    let cell = harness.server.wait_for_reports(1)[0]["locationData"]["ecgi"].take();
    assert_eq!(cell["plmnId"], json!({ "mcc": "001", "mnc": "01" }));
    assert_eq!(cell["eutraCellId"].as_str().unwrap().to_lowercase(), "0a1f30d");

    modem.write_all(b"\r\n+CEREG: 2\r\n").unwrap();
    harness.agent.wait_for_log("off network: the modem is not registered");
    assert_eq!(harness.device.status()["serving_cells"], json!([]));
    harness.device.wait_for(|status| status["link"] == "on-network");
    let answer = harness.server.ask(json!({}));
    assert!(says(&answer, "locationData") && !says(&answer, "ecgi"), "{answer}");
}

#[test]
fn a_modem_that_is_absent_is_a_warning_of_the_check_and_a_problem_of_the_status() {
    let device = Device::new(&Mock::start(every_fix()).url);
    device.set("modem.port = 'modem'");
    let checked = device.lmc(&["check"]);
    assert_has(&checked.stderr, "warning: gnss.source: ");
    assert_has(&checked.stderr, "warning: modem.port: ");
    checked.success();
    let _agent = device.start();
    device.wait_for(|status| says(&status["problems"], "modem: cannot open it"));
}
