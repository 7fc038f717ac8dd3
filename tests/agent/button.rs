//! From the button to the core: the control socket, `lmc event --wait`, and what a restart keeps.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::thread;

use rustix::process::Signal;

use super::*;

const ALERT: &str = "{\"event\": \"emergency-alert\"}\n";
const RADIO: &str = "{\"event\": \"radio\", \"tac\": \"2b1c\"}\n";
const STATUS: &str = "{\"command\": \"status\"}\n";

fn send(device: &Device, lines: &str) -> UnixStream {
    let mut socket = UnixStream::connect(device.path("lmc.sock")).unwrap();
    socket.set_write_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(lines.as_bytes()).unwrap();
    socket
}

#[track_caller]
fn wait_for_alerts(server: &Mock, count: usize) {
    wait_for("the alerts", || {
        Some(alert_ids(server).len()).filter(|it| *it == count).ok_or(alert_ids(server))
    });
}

fn refuse_all(server: &Mock) {
    server.script(|_| Some(Reply::status(503)));
}

fn start_waiting(device: &Device) -> Process {
    let mut command = device.command(&["event", "emergency-alert", "--wait", "50s"]);
    Process::spawn(&mut command, &device.path("wait.log"))
}

fn lock(store: &Path) -> rusqlite::Connection {
    let connection = rusqlite::Connection::open(store).unwrap();
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE").unwrap();
    connection
}

#[test]
fn every_line_of_a_sender_that_has_hung_up_is_carried_out() {
    let harness = Harness::start("");
    for _ in 0..10 {
        send(&harness.device, &format!("{{\"event\": \"link-up\"}}\n{ALERT}"));
    }
    send(&harness.device, &format!("garbage\n{}\n{}", "x".repeat(40_000), ALERT.trim()));
    wait_for_alerts(&harness.server, 11);
}

#[test]
fn a_sender_that_reads_no_answers_is_still_heard_and_later_told_what_it_missed() {
    let harness = Harness::start("");
    let _open = send(&harness.device, &(RADIO.repeat(300) + ALERT));
    wait_for_alerts(&harness.server, 1);
    let mut late = send(&harness.device, &(STATUS.repeat(2000) + ALERT));
    wait_for_alerts(&harness.server, 2);
    harness.agent.wait_for_log("reads no answers");

    let mut answers = BufReader::new(late.try_clone().unwrap()).lines().map(Result::unwrap);
    let (read, notice) =
        answers.by_ref().enumerate().find(|(_, it)| it.contains("nobody read")).unwrap();
    assert_has(&notice, &format!("dropped {} answers", 2001 - read));
    late.write_all(RADIO.as_bytes()).unwrap();
    assert_eq!(answers.next().unwrap(), r#"{"ok":true}"#);
}

#[test]
fn a_sender_that_reads_only_at_the_end_gets_every_answer() {
    let harness = Harness::start("");
    let (mut socket, mut answers) = (send(&harness.device, &RADIO.repeat(3000)), String::new());
    socket.shutdown(Shutdown::Write).unwrap();
    socket.read_to_string(&mut answers).unwrap();
    assert!(answers == "{\"ok\":true}\n".repeat(3000));
}

#[test]
fn idle_and_flooding_connections_do_not_keep_the_button_out() {
    let harness = Harness::start("");
    let mut oldest = send(&harness.device, "");
    let idle = Vec::from_iter((0..300).map(|_| send(&harness.device, "{\"half\": ")));
    thread::scope(|scope| {
        let floods = [RADIO, "garbage\n"].map(|line| {
            let socket = send(&harness.device, "");
            let (mut flood, lines) = (socket.try_clone().unwrap(), line.repeat(100));
            scope.spawn(move || while flood.write_all(lines.as_bytes()).is_ok() {});
            socket
        });
        let pressed = harness.device.lmc(&["event", "emergency-alert", "--wait", "50s"]);
        floods.iter().for_each(|socket| socket.shutdown(Shutdown::Both).unwrap());
        pressed.success();
    });
    oldest.write_all(ALERT.as_bytes()).unwrap();
    wait_for_alerts(&harness.server, 2);
    drop(idle);
}

#[test]
fn a_line_that_came_in_before_a_stop_is_carried_out() {
    let mut harness = Harness::start("");
    harness.device.event("link-down");
    harness.agent.signal(Signal::STOP);
    send(&harness.device, &(RADIO.repeat(20) + ALERT));
    harness.agent.signal(Signal::TERM);
    harness.agent.signal(Signal::CONT);
    assert_eq!(harness.agent.wait().code(), Some(0));
    assert_eq!(exported(&harness.device).len(), 1);
}

#[test]
fn the_socket_and_the_store_come_back_whatever_is_done_to_their_folder() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    device.set("store.path = 'var/state/lmc.db'\ncontrol.socket = 'var/state/lmc.sock'");
    let agent = Process::spawn(&mut device.command(&["run"]), &device.path("lmc.log"));
    agent.wait_for_log("new configuration");
    let (folder, socket) = (device.path("var/state"), device.path("var/state/lmc.sock"));
    let replace = || fs::rename(device.path("other"), &socket).unwrap();
    let harms: [&dyn Fn(); 6] = [
        &|| fs::remove_file(&socket).unwrap(),
        &|| fs::remove_dir_all(&folder).unwrap(),
        &|| fs::rename(device.path("var"), device.path("moved")).unwrap(),
        &|| {
            device.write("other", "a user's text");
            replace();
        },
        &|| {
            UnixListener::bind(device.path("other")).unwrap();
            replace();
        },
        &|| {
            assert_eq!(fs::read(folder.join("lmc.sock.replaced")).unwrap(), b"a user's text");
            fs::remove_dir_all(&folder).unwrap();
            fs::write(&folder, "").unwrap();
        },
    ];
    for (done, harm) in harms.into_iter().enumerate() {
        harm();
        wait_until("the socket and the store", || {
            let status = device.lmc(&["status"]);
            status.code == Some(0)
                && !status.stdout.contains("the store")
                && folder.join("lmc.db").exists()
        });
        device.event("emergency-alert");
        wait_for_alerts(&server, done + 1);
    }
}

#[test]
fn waiting_ends_well_only_with_the_acknowledgement_and_the_status_counts_what_waits() {
    let harness = Harness::start("metrics.listen = '127.0.0.1:0'");
    let lmc = |arguments: &str| harness.device.lmc(&Vec::from_iter(arguments.split(' ')));
    assert_eq!(lmc("event emergency-alert").stderr, "");
    lmc("event emergency-group-call --wait 50s").success();
    assert!(harness.server.reports().iter().any(|it| says(it, "emergency-group-call")));
    assert_has(&lmc("event link-up --wait 1s").failure(2), "--wait is for an alert");
    harness.device.wait_for(|status| status["alerts_waiting"] == 0);

    harness.device.event("link-down");
    let unsent = lmc("event emergency-alert");
    assert_has(&unsent.stderr, "cannot be sent just now, and the agent keeps trying: a link-down");
    unsent.success();
    assert_has(&lmc("event emergency-alert --wait 200ms").failure(1), "within 200ms: a link-down");
    assert_eq!(harness.device.status()["alerts_waiting"], 2);
    assert_has(&lmc("status").success(), "alerts     2 waiting");
    let metrics = client(None).get(harness.agent.wait_for_log("metrics on ")).send().unwrap();
    assert_has(&metrics.text().unwrap(), "\nlmc_alerts_waiting 2\n");
    harness.device.event("link-up");
    harness.device.wait_for(|status| status["alerts_waiting"] == 0);
}

#[test]
fn a_wait_follows_its_alert_across_a_restart_and_raises_a_lost_one_again() {
    for is_store_lost in [false, true] {
        let mut harness = Harness::start("");
        refuse_all(&harness.server);
        let mut waiter = start_waiting(&harness.device);
        // By the second try, the command has long had its answers.
        harness.server.wait_for(3, "POST", "/locationreports");
        // The command sleeps through the acknowledgement, and through another restart after it.
        waiter.signal(Signal::STOP);
        harness.agent.kill();
        if is_store_lost {
            fs::remove_file(harness.device.path("lmc.db")).unwrap();
            fs::remove_file(harness.device.path("lmc.db-wal")).unwrap();
        }
        harness.server.behave();
        harness.agent = harness.device.start();
        harness.device.wait_for(|status| status["alerts_waiting"] == 0);
        harness.agent.kill();
        assert_eq!(alert_ids(&harness.server).len(), usize::from(!is_store_lost));
        waiter.signal(Signal::CONT);
        harness.agent = harness.device.start();
        assert_eq!(waiter.wait().code(), Some(0));
        assert_eq!(alert_ids(&harness.server).len(), 1);
        assert_eq!(waiter.log().contains("no trace of the alert"), is_store_lost);
    }
}

#[test]
fn an_older_agent_gets_the_alert_once_and_a_wait_does_not_pretend() {
    let device = Device::new("");
    let listener = UnixListener::bind(device.path("lmc.sock")).unwrap();
    let older = thread::spawn(move || {
        let mut alerts = 0;
        for mut socket in listener.incoming().take(2).map(Result::unwrap) {
            for line in BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap) {
                let is_alert = line == r#"{"event":"emergency-alert"}"#;
                let refusal = r#"expected {"event": NAME, KEY: VALUE…} or {"command": "status"}"#;
                let answer = match is_alert {
                    true => json!({ "ok": true, "reported": true }),
                    false => json!({ "ok": false, "error": refusal }),
                };
                alerts += u32::from(is_alert);
                writeln!(socket, "{answer}").unwrap();
            }
        }
        alerts
    });
    device.event("emergency-alert");
    let waited = device.lmc(&["event", "emergency-alert", "--wait", "50s"]);
    assert_has(&waited.failure(1), "has taken the alert, but is too old");
    assert_eq!(older.join().unwrap(), 2);
}

#[test]
fn a_stored_alert_and_the_emergency_outlast_a_store_that_is_locked_at_the_start() {
    let mut harness = Harness::start("");
    harness.store(1);
    harness.device.event("emergency-alert");
    let client_id = harness.device.status()["client_id"].take();
    let mut locker = None;
    harness.restart(|device| locker = Some(lock(&device.path("lmc.db"))));
    harness.device.wait_until_configured();
    assert!(says(&harness.device.status()["problems"], "locked; reports wait in memory, so end"));
    drop(locker);
    wait_for_alerts(&harness.server, 1);
    harness.restart(|_| {});
    let status = harness.device.status();
    assert_eq!((&status["emergency"], &status["client_id"]), (&json!(true), &client_id));
}

#[test]
fn an_idle_agent_takes_up_a_store_that_appears_in_place_of_its_own() {
    let mut harness = Harness::start("store.path = 'disk/lmc.db'");
    harness.device.event("link-down");
    harness.device.event("emergency-alert");
    let rename =
        |device: &Device, from, to| fs::rename(device.path(from), device.path(to)).unwrap();
    harness.restart(|device| rename(device, "disk", "unmounted"));
    harness.device.wait_until_configured();
    let [unmounted, disk] = ["unmounted", "disk"].map(|name| harness.device.path(name));
    let (here, swap) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
    rustix::fs::renameat_with(here, unmounted, here, disk, swap).unwrap();
    wait_for_alerts(&harness.server, 1);
    assert_eq!(harness.device.status()["emergency"], true);
}

#[test]
fn after_a_restart_in_a_garage_an_alert_has_the_last_position() {
    let mut harness = Harness::start("");
    harness.drive(3);
    harness.restart(|_| {});
    harness.device.event("emergency-alert");
    wait_for_alerts(&harness.server, 1);
    let alert =
        harness.server.reports().into_iter().find(|it| says(it, "emergency-alert")).unwrap();
    assert_eq!((second_of(&alert), &alert["ext"]["measurementCode"]), (2, &json!("LAST_KNOWN")));
    assert!(says(&alert["locationData"], "48.0002"), "{alert}");
    assert_has(
        &harness.device.lmc(&["status"]).success(),
        "last known position, of 2026-03-01T12:00:02",
    );
}

#[test]
fn the_watchdog_is_fed_and_an_alert_goes_out_while_a_store_is_rescued() {
    let mut harness = Harness::start("");
    harness.store(30_000);
    harness.agent.stop();
    let store = rusqlite::Connection::open(harness.device.path("lmc.db")).unwrap();
    store.execute("UPDATE state SET value = '{' WHERE key = 'client-id'", []).unwrap();
    drop(store);
    let systemd = std::os::unix::net::UnixDatagram::bind(harness.device.path("notify")).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut run = run_under(&["sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"], &harness.device);
    run.env("NOTIFY_SOCKET", harness.device.path("notify")).env("WATCHDOG_USEC", "30000");
    harness.agent = harness.device.start_with(&mut run);
    for _ in 0..3 {
        systemd.recv(&mut [0; 64]).unwrap();
    }
    drop(systemd);
    harness.device.lmc(&["event", "emergency-alert", "--wait", "50s"]).success();
    assert!(says(&harness.device.status()["problems"], "the store is damaged"));
    // A stop sees the rescue through.
    harness.agent.stop();
    assert_has(&harness.agent.log(), "30000 reports rescued, 0 lost");
}
