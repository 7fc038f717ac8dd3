//! Receivers that are wrong, and a process that sleeps.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;

use super::*;

fn synthetic(name: &str) -> String {
    fs::read_to_string(format!("tests/fixtures/synthetic/{name}.nmea")).unwrap()
}

#[test]
fn a_log_without_a_date_is_a_problem_from_its_start() {
    let device = Device::new(&Mock::start(every_fix()).url);
    let log = synthetic("teleport");
    device.write(
        "gnss",
        String::from_iter(log.split_inclusive('\n').filter(|it| it.contains("GGA"))).repeat(100),
    );
    let _agent = device.start();
    device.wait_for(|status| says(&status["problems"], "gnss.date"));
}

#[test]
fn the_status_shows_the_quality_of_the_fix_and_what_was_held_back() {
    let device = Device::new(&Mock::start(every_fix()).url);
    device.write("gnss", synthetic("teleport"));
    device.set("gnss.speed = 'max'");
    let _agent = device.start();
    let status = device.wait_for(|status| status["fixes"] == 40);
    assert_eq!(
        (&status["fix"]["satellites_used"], &status["held_back"]["position_jumps"]),
        (&json!(9), &json!(1))
    );
    let text = device.lmc(&["status"]).success();
    assert!(
        text.contains("3D fix, satellites used: 9, HDOP 0.9")
            && text.contains("1 for a jump in position"),
        "{text}"
    );
}

#[test]
fn a_simulated_fix_reaches_the_requester_and_the_export_marked() {
    let lms = Lms::start(
        &json!({ "triggeringCriteria": { "periodicReport": { "periodicReport": 1 } } }),
        "",
    );
    let device = Device::new(&lms.url);
    device.set("gnss.source = '-'");
    let mut agent = device.start_with(device.command(&["run"]).stdin(Stdio::piped()));
    device.wait_until_configured();
    device.event("link-down");
    let log = synthetic("simulated-mode");
    let simulated = String::from_iter(log.split_inclusive('\n').take(6));
    agent.child.stdin.take().unwrap().write_all(simulated.as_bytes()).unwrap();
    device.wait_for(|status| status["fixes"] == 3);
    device.event("emergency-alert");
    assert!(device.lmc(&["export", "--format", "csv"]).success().contains(",SIMULATED,"));
    device.event("link-up");
    lms.process.wait_for_log("on the network");
    let mut ask = Command::new(LMC);
    ask.args(["ask", "history", USER])
        .env("LMC_API_ROOT", &lms.url)
        .env("LMC_TOKEN_FILE", lms.path("dispatch.token"));
    assert!(finish(&mut ask).success().contains("EMERGENCY (simulated)"));
}

/// No test can suspend its machine. A stopped process finds the same when it goes on: a clock
/// that has jumped, and old bytes in the port.
#[test]
fn a_process_that_slept_takes_no_buffered_fix_for_fresh_and_renews_its_registration() {
    let server =
        Mock::start(json!({ "triggeringCriteria": { "periodicReport": { "periodicReport": 1 } } }));
    let device = Device::new(&server.url);
    let (mut receiver, agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    receiver.drive(1);
    device.wait_for(|status| status["fixes"] == 1);
    // The agent cannot tell a stop in the middle of its own work from a slow disk.
    wait_until("every thread waits", || {
        let threads = fs::read_dir(format!("/proc/{}/task", agent.child.id())).unwrap().flatten();
        let mut states = threads.filter_map(|it| fs::read_to_string(it.path().join("stat")).ok());
        states.all(|state| state.contains(") S "))
    });
    agent.signal(Signal::STOP);
    receiver.drive(2);
    std::thread::sleep(Duration::from_secs(7));
    agent.signal(Signal::CONT);
    let status = device.wait_for(|status| status["fixes"] == 3);
    assert_eq!(status["fix"]["fresh"], false, "{status}");
    assert!(status["fix"]["age_s"].as_f64().unwrap() > 4.0, "{status}");
    server.wait_for(1, "PUT", "/registrations");
}

#[test]
fn an_idle_agent_waits_on_the_clock_that_counts_suspend() {
    let device = Device::new(&Mock::start(every_fix()).url);
    let agent = device.start();
    let has_timer = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", agent.child.id())).unwrap();
        let mut texts = descriptors.flatten().filter_map(|it| fs::read_to_string(it.path()).ok());
        // 7 is CLOCK_BOOTTIME.
        texts.any(|text| text.contains("clockid: 7\n"))
    };
    wait_until("a timerfd on CLOCK_BOOTTIME", has_timer);
}
