//! `lmc ask`, through a real server to a real agent.

pub mod common;

use std::fs::{self, File};
use std::process::Command;

use common::{
    Device, Finished, LMC, Lms, Mock, Process, Receiver, Reply, USER, every_fix, finish, wait_until,
};
use rustix::process::Signal;
use serde_json::{Value, json};

struct Chain {
    lms: Lms,
    device: Device,
    receiver: Receiver,
    agent: Process,
}

impl Chain {
    /// The device has sent 3 reports live, and then stored `backlog`.
    fn start(keys: &str, backlog: u32) -> Self {
        let lms = Lms::start(&every_fix(), "");
        let device = Device::new(&lms.url);
        device.set("history.max-page-reports = 10");
        device.set(keys);
        let (mut receiver, agent) = (device.plug_in(), device.start());
        device.wait_until_configured();
        receiver.drive(3);
        device.wait_for(|status| status["delivered_live"] == 3);
        device.event("link-down");
        receiver.drive(backlog);
        device.wait_for(|status| status["stored"] == backlog);
        device.event("link-up");
        lms.process.wait_for_log(&format!("on the network, with {backlog} stored"));
        Self { lms, device, receiver, agent }
    }

    fn ask(&self, arguments: &str) -> Finished {
        finish(&mut command(&self.lms, arguments))
    }

    /// Its output goes to the device's file `answer`.
    fn start_asking(&self, arguments: &str) -> Process {
        let mut command = command(&self.lms, arguments);
        command.stdout(File::create(self.device.path("answer")).unwrap());
        Process::spawn(&mut command, &self.device.path("ask.log"))
    }

    fn answer(&self) -> String {
        fs::read_to_string(self.device.path("answer")).unwrap()
    }
}

fn command(lms: &Lms, arguments: &str) -> Command {
    command_about_nobody(lms, &format!("{arguments} {USER}"))
}

fn command_about_nobody(lms: &Lms, arguments: &str) -> Command {
    let mut command = Command::new(LMC);
    command.arg("ask").args(arguments.split(' '));
    command.env("LMC_API_ROOT", &lms.url).env("LMC_TOKEN_FILE", lms.path("dispatch.token"));
    command
}

/// The seconds of the drive in JSON lines.
fn seconds(lines: &str) -> Vec<u32> {
    let second = |line| {
        let point: Value = serde_json::from_str(line).unwrap();
        common::second_of(&json!({ "locTimestamp": point["time"] }))
    };
    lines.lines().map(second).collect()
}

#[test]
fn history_comes_once_and_newest_first_from_a_device_with_or_without_extensions() {
    for keys in ["", "server.extensions = false", "callback.enabled = false"] {
        let chain = Chain::start(keys, 45);
        let status: Value = serde_json::from_str(&chain.ask("status --json").success()).unwrap();
        assert_eq!((&status["stored"], &status["user"]), (&45.into(), &USER.into()));
        let range = "history --json --start 2026-03-01T12:00:02Z --end 2026-03-01T13:00:04+01:00";
        assert_eq!(seconds(&chain.ask(range).success()), [4, 3, 2]);
        assert_eq!(
            seconds(&chain.ask("history --json --trigger moved --newest 2").success()),
            [47, 46]
        );
        assert_eq!(seconds(&chain.ask("history --json").success()), Vec::from_iter((0..48).rev()));
        let day =
            "history --json --start 2026-03-01 --end 2026-03-01 --min-interval 2s --timeout 30";
        assert_eq!(seconds(&chain.ask(day).success()).len(), 48);
        chain.device.wait_for(|status| status["stored"] == 0);
    }
}

#[test]
fn a_requester_polls_if_told_to_or_if_the_server_will_not_or_cannot_call_it() {
    let chain = Chain::start("callback.enabled = false", 45);
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let unanswered = format!("--advertise http://{}", silent.local_addr().unwrap());
    for flags in ["--poll", "--advertise https://requester.invalid", &unanswered] {
        let history = chain.ask(&format!("history --json {flags}")).success();
        assert_eq!(seconds(&history), Vec::from_iter((0..48).rev()), "{flags}");
    }
}

#[test]
fn a_requester_that_must_poll_says_so_if_the_server_offers_no_poll() {
    let server = Mock::start(every_fix());
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("token"), "token").unwrap();
    let answers: [fn() -> Reply; 2] = [
        || Reply::json(201, &json!({})).with("Location", "/lms-information/v1/requests/1"),
        || {
            Reply::json(
                403,
                &json!({ "detail": "locationNotificationUri: its host is not allowed" }),
            )
        },
    ];
    for answer in answers {
        server.script(move |_| Some(answer()));
        let mut ask = Command::new(LMC);
        ask.args(["ask", "location", USER, "--poll", "--api-root", &server.url, "--token-file"]);
        assert!(finish(ask.arg(folder.path().join("token"))).failure(1).contains("offers no poll"));
    }
}

#[test]
fn a_label_stays_text_in_every_format() {
    let chain = Chain::start(r#"identity.ue-label = "<b>&\u001b[2J""#, 1);
    let table = chain.ask("location --refresh").success();
    assert!(
        table.starts_with("TIME ") && table.contains("(<b>& [2J)") && table.contains("on-demand"),
        "{table}"
    );
    let gpx = chain.ask("history --trigger moved --format gpx").success();
    assert_eq!((gpx.matches("<trkpt").count(), gpx.contains("<b>")), (4, false));
    let geojson: Value =
        serde_json::from_str(&chain.ask("location --format geojson").success()).unwrap();
    assert_eq!(geojson["features"][0]["properties"]["label"], "<b>&\u{1b}[2J");
}

#[test]
fn a_groups_history_as_gpx_has_a_track_for_each_device_oldest_first() {
    const OTHER: &str = "sip:unit8@mcptt.example.org";
    const GROUP: &str = "sip:ambulances@mcptt.example.org";
    let folder = tempfile::tempdir().unwrap();
    let token = folder.path().join("token");
    fs::write(&token, "token-of-unit8").unwrap();
    let keys = format!(
        "user = [
            {{ mc-service-ids = [{USER:?}], groups = [{GROUP:?}], token-file = 'unit7.token' }},
            {{ mc-service-ids = [{OTHER:?}], groups = [{GROUP:?}], token-file = {token:?} }},
            {{ mc-service-ids = ['sip:d@b'], token-file = 'dispatch.token', may-locate = ['*'] }},
        ]"
    );
    let lms = Lms::start(&every_fix(), &keys);
    let other = format!("identity.mc-service-ids = [{OTHER:?}]\nserver.token-file = {token:?}");
    let labelled = "identity.ue-label = '<7>'".to_owned();
    // The first user has two devices.
    let _running = [(String::new(), 2), (labelled, 3), (other, 4)].map(|(keys, reports)| {
        let device = Device::new(&lms.url);
        device.set(&keys);
        let (mut receiver, agent) = (device.plug_in(), device.start());
        device.wait_until_configured();
        receiver.drive(reports);
        device.wait_for(|status| status["delivered_live"] == reports);
        (agent, receiver, device)
    });
    let mut ask = Command::new(LMC);
    ask.args(["ask", "history", "--group", GROUP, "--format", "gpx", "--api-root", &lms.url]);
    let gpx = finish(ask.arg("--token-file").arg(lms.path("dispatch.token"))).success();
    let track = |text: &str| {
        let times = text.split("<time>2026-03-01T12:00:").skip(1).map(|rest| &rest[..2]);
        format!("{} {}", text.split_once("</name>").unwrap().0, Vec::from_iter(times).join(" "))
    };
    let mut tracks = Vec::from_iter(gpx.split("<trk><name>").skip(1).map(track));
    tracks.sort();
    let expected = [
        format!("{USER} (&lt;7&gt;) 00 01 02"),
        format!("{USER} 00 01"),
        format!("{OTHER} 00 01 02 03"),
    ];
    assert_eq!(tracks, expected, "{gpx}");
    assert!(gpx.ends_with("</trkseg></trk>\n</gpx>\n"));
}

#[test]
fn ctrl_c_cancels_at_the_device_and_leaves_a_whole_document() {
    cancel_with_ctrl_c(&Chain::start("", 45), "");
}

#[test]
fn ctrl_c_cancels_where_both_the_device_and_the_requester_poll() {
    cancel_with_ctrl_c(&Chain::start("callback.enabled = false", 45), " --poll");
}

fn cancel_with_ctrl_c(chain: &Chain, flags: &str) {
    let mut asking =
        chain.start_asking(&format!("history --min-interval 3600 --format geojson{flags}"));
    wait_until("the first page", || chain.answer().contains("Point"));
    asking.signal(Signal::INT);
    assert_eq!(asking.wait().code(), Some(1));
    assert!(asking.log().contains("cancelling from: both"));
    chain.agent.wait_for_log("history transfer cancelled");
    let geojson: Value = serde_json::from_str(&chain.answer()).unwrap();
    assert!((1..=10).contains(&geojson["features"].as_array().unwrap().len()));
}

#[test]
fn with_the_device_gone_a_timeout_gives_what_the_server_holds() {
    let mut chain = Chain::start("", 5);
    chain.agent.kill();
    let Finished { code, stdout, stderr } = chain.ask("history --json --timeout 200ms");
    assert_eq!((code, seconds(&stdout)), (Some(1), vec![2, 1, 0]));
    assert!(stderr.contains("no answer from the device in time"), "{stderr}");
}

#[test]
fn watch_prints_each_new_report_until_it_is_interrupted() {
    ["watch --json", "watch --json --poll"].into_iter().for_each(watch_three_reports);
}

fn watch_three_reports(arguments: &str) {
    let mut chain = Chain::start("", 1);
    let mut watching = chain.start_asking(arguments);
    chain.lms.process.wait_for_log("asks for each new report");
    chain.receiver.drive(3);
    wait_until("three reports", || chain.answer().matches('\n').count() == 3);
    watching.stop();
    let mut seen = seconds(&chain.answer());
    seen.sort_unstable();
    assert_eq!(seen, [4, 5, 6]);
}

#[test]
fn bad_usage_is_exit_2_and_a_refusal_exit_1() {
    let mut lms = Lms::start(&every_fix(), "");
    let cases = [
        ("history --start 1m --end 2m", "is after --end"),
        ("history --start noon", "is not a time"),
        ("history --criteria {\"periodicReport\":7}", "periodicReport: must be an object"),
        ("history --criteria {\"traveledDistance\":{}}", "traveledDistance: unknown member"),
        ("status --format gpx", "a status is no track"),
        ("location --token-file absent", "absent: "),
    ];
    for (arguments, expected) in cases {
        let error = finish(&mut command(&lms, arguments)).failure(2);
        assert!(error.contains(expected), "{error}");
    }
    let mut as_device = command(&lms, "location --format gpx");
    as_device.env("LMC_TOKEN_FILE", lms.path("unit7.token"));
    assert!(finish(&mut as_device).failure(1).contains("403 Forbidden"));
    lms.process.stop();
}

#[test]
fn request_and_notification_both_go_over_tls() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
    fs::write(&cert, identity.cert.pem()).unwrap();
    fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
    let keys = format!(
        "tls = {{ cert-file = {cert:?}, key-file = {key:?} }}\nclient-tls.ca-file = {cert:?}"
    );
    let lms = Lms::start(&every_fix(), &keys);
    assert!(finish(&mut command(&lms, "location")).failure(1).contains("certificate"));
    let mut trusting = command(&lms, "location");
    trusting
        .arg("--ca-file")
        .arg(&cert)
        .arg("--listen-cert-file")
        .arg(&cert)
        .arg("--listen-key-file")
        .arg(&key);
    assert!(finish(&mut trusting).success().contains(USER));
}

#[test]
fn an_emergency_that_began_and_ended_off_network_is_an_alarm_until_it_is_acknowledged() {
    for keys in ["", "server.extensions = false"] {
        let mut chain = Chain::start(keys, 1);
        for event in ["link-down", "emergency-alert", "emergency-end", "link-up"] {
            chain.device.event(event);
        }
        chain.lms.process.wait_for_log(&format!("alarm 1: {USER} raised an alert"));
        chain.device.wait_for(|status| status["alerts_waiting"] == 0);
        chain.lms.process.kill();
        chain.lms.restart();
        let ask = |arguments| finish(&mut command_about_nobody(&chain.lms, arguments));

        let lines = ask("alarms --format json").success();
        let alarm: Value = serde_json::from_str(&lines).unwrap();
        assert_eq!(
            json!([alarm["id"], alarm["user"], alarm["triggers"], alarm["count"], seconds(&lines)]),
            json!(["1", USER, ["emergency-alert"], 1, [3]])
        );
        let raised = alarm["triggered_at"].as_str().unwrap();
        assert!(ask("alarms").success().contains(&format!("\n1       {raised}")));
        assert_eq!(ask("alarms --format csv").success().lines().count(), 2);

        assert!(ask("acknowledge ../2").failure(1).contains("no such alarm"));
        assert!(ask("acknowledge 1").success().contains("acknowledged by sip:dispatch@"));
        assert_eq!(ask("alarms --json").success(), "");
    }
}

#[test]
fn an_update_without_a_base_at_the_server_updates_the_fallback_and_cancels_nothing() {
    for has_fallback in [true, false] {
        let mut lms = Lms::start(&every_fix(), "");
        lms.process.stop();
        let keys = fs::read_to_string(lms.path("lms.toml")).unwrap();
        let keys = Vec::from_iter(keys.lines().filter(|line| !line.starts_with("reporting")));
        fs::write(lms.path("lms.toml"), keys.join("\n")).unwrap();
        lms.restart();
        let device = Device::new(&lms.url);
        device.write("own.json", every_fix().to_string());
        device.set(if has_fallback { "reporting.fallback = 'own.json'" } else { "" });
        device.write("update.json", r#"{"ext": {"historyUpload": "AUTOMATIC"}}"#);
        let (_receiver, _agent) = (device.plug_in(), device.start());
        let before = device.wait_for(|status| status["link"] == "on-network");

        let update =
            format!("configure --update --reporting {}", device.path("update.json").display());
        assert_eq!(finish(&mut command(&lms, &update)).stderr, "");
        let after = device.wait_for(|status| status["configuration"] == "server");
        assert_eq!(after["criteria"], before["criteria"]);
        device.lmc(&["event", "emergency-alert", "--wait", "20s"]).success();
    }
}

#[test]
fn configure_warns_when_it_drops_the_emergency_criteria_or_cancels_reporting() {
    let criteria = &every_fix()["triggeringCriteria"];
    let normal = json!({ "triggeringCriteria": criteria });
    let both = json!({ "triggeringCriteria": criteria, "emergencyTriggeringCriteria": criteria });
    let lms = Lms::start(&both, "");
    for (flags, change, warning) in [
        ("--update --reporting", &normal, None),
        ("--reporting", &normal, Some("drops any emergency criteria")),
        ("--reporting", &normal, None),
        ("--reporting", &json!({}), Some("cancels reporting")),
    ] {
        fs::write(lms.path("new.json"), change.to_string()).unwrap();
        let arguments = format!("configure {flags} {}", lms.path("new.json").display());
        let Finished { code, stderr, .. } = finish(&mut command(&lms, &arguments));
        assert_eq!(code, Some(0));
        assert!(warning.map_or(stderr.is_empty(), |words| stderr.contains(words)), "{stderr}");
    }
}

#[test]
fn a_gateway_that_was_replaced_leaves_a_refresh_whole() {
    let mut chain = Chain::start("", 1);
    chain.agent.kill();
    let new = Device::new(&chain.lms.url);
    let (mut receiver, _agent) = (new.plug_in(), new.start());
    new.wait_until_configured();
    receiver.drive(1);
    new.wait_for(|status| status["delivered_live"] == 1);
    assert_eq!(seconds(&chain.ask("location --refresh --json").success()), [0]);
}
