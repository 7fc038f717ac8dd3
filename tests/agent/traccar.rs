//! `[traccar]`, alone and beside an MC server. The library's own tests have Traccar's ways with order.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::thread;

use super::*;

const ID: &str = "the secret&id";

type Values = BTreeMap<String, String>;

/// Takes the reports of the device [`ID`], and refuses any other's.
#[derive(Clone)]
struct Traccar {
    url: String,
    taken: Arc<Mutex<Vec<Values>>>,
}

impl Traccar {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let traccar = Self { url, taken: Arc::default() };
        let serving = traccar.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let serving = serving.clone();
                thread::spawn(move || serving.serve(BufReader::new(stream)));
            }
        });
        traccar
    }

    fn serve(&self, mut stream: BufReader<std::net::TcpStream>) -> Option<()> {
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                stream.read_line(&mut head).ok().filter(|length| *length > 0)?;
            }
            let query = head.split([' ', '?']).nth(2)?;
            let values =
                Values::from_iter(url::form_urlencoded::parse(query.as_bytes()).into_owned());
            let status = if values["id"] == ID { 200 } else { 400 };
            self.taken.lock().unwrap().extend((status == 200).then_some(values));
            write!(stream.get_mut(), "HTTP/1.1 {status} \r\ncontent-length: 0\r\n\r\n").ok()?;
        }
    }

    fn keys(&self, id: &str) -> String {
        let url = &self.url;
        format!(
            "traccar = {{ url = '{url}', device-id = '{id}', reporting = 'traccar.json', retry-max = '100ms' }}"
        )
    }

    /// The different values of `key` among the requests that have `having`.
    fn count(&self, key: &str, having: (&str, &str)) -> usize {
        let taken = self.taken.lock().unwrap();
        let such =
            taken.iter().filter(|it| it.get(having.0).is_some_and(|value| value == having.1));
        BTreeSet::from_iter(such.filter_map(|it| it.get(key))).len()
    }

    fn moves(&self) -> usize {
        self.count("timestamp", ("trigger", "moved"))
    }
}

fn alone(keys: &str) -> Device {
    let device = Device::new("http://127.0.0.1:1");
    device.write("traccar.json", every_fix().to_string());
    device.write("lmc.toml", format!("gnss.source = 'gnss'\n{keys}"));
    device
}

fn beside(server: &Mock, traccar: &Traccar) -> Device {
    let device = Device::new(&server.url);
    device.write("traccar.json", every_fix().to_string());
    device.set(&traccar.keys(ID));
    device
}

fn drive(device: &Device, receiver: &mut Receiver, seconds: u32) {
    let fixes = count(&device.status()["fixes"]) + seconds;
    receiver.drive(seconds);
    device.wait_for(|status| status["fixes"] == fixes);
}

#[test]
fn a_wrong_id_is_named_and_never_shown_and_the_right_one_gets_every_report() {
    let traccar = Traccar::start();
    let device = alone(&traccar.keys("a secret typo"));
    let mut receiver = device.plug_in();
    let mut agent = device.start_with(&mut device.command(&["run", "--log=trace"]));
    drive(&device, &mut receiver, 10);
    device.wait_for(|status| says(&status["reason"], "add it there"));
    let probe = device.lmc(&["check", "--probe"]);
    assert_eq!(probe.code, Some(1));
    assert_has(&probe.stdout, "Traccar does not know this device");
    let shown = [device.lmc(&["status"]).success(), agent.log(), probe.stdout].concat();
    assert!(!shown.contains("typo"), "{shown}");
    agent.stop();

    device.set(&traccar.keys(ID));
    let _agent = device.start();
    device.wait_for(|status| status["link"] == "on-network" && status["stored"] == 0);
    assert_eq!(traccar.moves(), 10);
    assert_has(&device.lmc(&["status"]).success(), "link       on network\n");
    device.lmc(&["event", "emergency-alert", "--wait", "60s"]).success();
    assert_eq!(traccar.count("alertTime", ("alarm", "sos")), 1);
}

#[test]
fn the_probe_files_no_position() {
    let traccar = Traccar::start();
    let device = alone(&traccar.keys(ID));
    device.write("gnss", epochs(0..3));
    assert_has(&device.lmc(&["check", "--probe"]).success(), "knows this device");
    let taken = traccar.taken.lock().unwrap();
    assert_eq!(json!(*taken), json!([{ "id": ID, "valid": "false" }]));
}

#[test]
fn both_destinations_get_every_fix_and_the_button_and_either_is_enough() {
    let (server, traccar) = (Mock::start(every_fix()), Traccar::start());
    let device = beside(&server, &traccar);
    let (mut receiver, _agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    drive(&device, &mut receiver, 5);
    collect_burst(&server, &device, 5);
    wait_until("Traccar has the drive", || traccar.moves() == 5);

    server.script(|_| Some(Reply::Silence));
    device.lmc(&["event", "emergency-alert", "--wait", "60s"]).success();
    let status = device.status();
    assert_eq!(
        (&status["alerts_waiting"], &status["traccar"]["alerts_waiting"]),
        (&json!(1), &json!(0))
    );
    assert_has(&device.lmc(&["status"]).success(), "also to    traccar\nlink       on network\n");
    server.behave();
    wait_until("the MC server has the alert too", || alert_ids(&server).len() == 1);
    let probe = device.lmc(&["check", "--probe"]).stdout;
    assert!(probe.contains("\nserver    ok") && probe.contains("\ntraccar   ok"), "{probe}");
}

#[test]
fn a_table_that_goes_and_comes_back_loses_no_report_and_gives_none_to_the_other() {
    let (server, traccar) = (Mock::start(every_fix()), Traccar::start());
    let device = beside(&server, &traccar);
    device.set("identity.ue-label = 'Ambulance 7'");
    let (mut receiver, mut agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    device.event("link-down");
    drive(&device, &mut receiver, 5);
    agent.stop();
    let reports = exported(&device);
    let bound = Vec::from_iter(reports.iter().map(|it| it["destination"].as_str().unwrap()));
    assert_eq!(bound, [["server"; 5], ["traccar"; 5]].concat());
    assert!(reports.iter().all(|it| it["label"] == "Ambulance 7"));
    assert_eq!(device.lmc(&["export", "--format=gpx"]).success().matches("<trk>").count(), 2);
    assert_eq!(device.lmc(&["export", "--destination=traccar"]).success().lines().count(), 5);
    assert_has(&device.lmc(&["export", "--destination=x"]).failure(1), "server, traccar");

    let both = fs::read_to_string(device.path("lmc.toml")).unwrap();
    device.write("lmc.toml", format!("gnss.source = 'gnss'\n{}", traccar.keys(ID)));
    assert_has(&device.lmc(&["check"]).stderr, "lmc.db has 5 reports");
    agent = device.start();
    let status = device.wait_for(|status| status["link"] == "on-network" && status["stored"] == 0);
    assert!(says(&status["problems"], "lmc.db has 5 reports"), "{status}");
    assert_eq!((count(&status["delivered_history"]), exported(&device).len()), (5, 5));
    agent.stop();

    device.write("lmc.toml", both);
    let _agent = device.start();
    device.wait_until_configured();
    server.ask(json!({ "requestLocationHistory": {} }));
    assert_eq!(seconds(&server.wait_for_reports(5)), (0..5).collect());
}

#[test]
fn a_fault_in_the_table_names_its_key() {
    let table = |keys: &str| format!("[traccar]\nurl = 'https://example.org'\n{keys}");
    let sound = "device-id = 'secret'\nreporting = 'traccar.json'\n";
    for (text, words) in [
        (
            table("device-id = 'secret'"),
            "traccar.reporting: is missing, and so is reporting.fallback",
        ),
        (table("device-id = 4711"), "traccar.device-id: must be in quotes"),
        (table("device-id = ' '"), "traccar.device-id: must have 1 to 128"),
        (table(sound).replace("https", "http"), "allow-plain-http"),
        (table(sound).replace(".org", ".org/?id=secret"), "traccar.url: must have no query"),
        (table(sound).replace("traccar.json", "none.json"), "traccar.reporting"),
        (table(sound) + "proxy-credentials-file = 'token'", "needs traccar.proxy"),
        (table(sound) + "[callback]", "there is no [server]"),
        (table(sound) + "[oauth]\ntoken-url = 'https://a'\nclient-id = 'b'", "is for an MC server"),
        (table(sound) + "[server]\napi-root = 'https://a'", "identity: is missing"),
    ] {
        let error = alone(&text).lmc(&["check"]).failure(2);
        assert_has(&error, words);
        assert!(!error.contains("secret") && !error.contains("4711"), "{error}");
    }
}

#[test]
fn a_fleet_loads_a_traccar() {
    let traccar = Traccar::start();
    let device = alone(&format!("{}\nstore.path = '{{n}}.db'", traccar.keys(ID)));
    device.write("gnss", epochs(0..100));
    let arguments = ["fleet", "--devices=3", "--duration=3s", "--drop=1s..2s", "--json"];
    let summary: Value = serde_json::from_str(&device.lmc(&arguments).success()).unwrap();
    assert!(count(&summary["history"]) > 0 && count(&summary["live"]) > 0, "{summary}");
    assert_eq!((&summary["lost"], &summary["stored"]), (&json!(0), &json!(0)));
}
