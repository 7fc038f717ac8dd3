//! From nothing to a device that reports over TLS: `lms init`, `lms check` and `lmc ask configure`.

pub mod common;

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use common::{Finished, LMC, LMS, Process, Receiver, USER, every_fix, finish, wait_until};
use tempfile::TempDir;

struct Site(TempDir);

impl Site {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn command(&self, line: &str) -> Command {
        let (program, arguments) = line.split_once(' ').unwrap();
        let mut command = Command::new(if program == "lms" { LMS } else { LMC });
        command.args(arguments.split_whitespace()).current_dir(&self.0).env_remove("RUST_LOG");
        command
    }

    fn run(&self, line: &str) -> Finished {
        finish(&mut self.command(line))
    }

    fn start(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line), &self.0.path().join(&line[..3]))
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }
}

#[test]
fn the_generated_device_reports_to_the_generated_server_and_takes_a_new_configuration() {
    let site = Site::new();
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let advice = site.run(&format!("lms init site --host 127.0.0.1 --port {port}")).success();
    let advised = |start: &str| {
        advice.lines().map(str::trim).find(|line| line.starts_with(start)).unwrap().to_owned()
    };
    assert!(site.run("lms check --config site/lms.toml").success().contains("is valid"));
    let server = site.start(&advised("lms serve"));
    server.wait_for_log("listening on https://127.0.0.1");

    fs::rename(site.0.path().join("site/device"), site.0.path().join("device")).unwrap();
    site.write("device/lmc.toml", &site.read("device/lmc.toml").replace("/dev/ttyACM0", "gnss"));
    let mut receiver = Receiver::at(&site.0.path().join("device/gnss"));
    let _agent = site.start(&advised("lmc run"));
    let status = || site.run("lmc status --json --config device/lmc.toml").stdout;
    wait_until("the server to hear of it", || status().contains(r#""configuration":"server""#));

    let ask = advised("lmc ask");
    let configure = |flags: &str| site.run(&(ask.replace(" location ", " configure ") + flags));
    site.write("new.json", &every_fix().to_string());
    assert!(configure(" --reporting new.json").success().contains(USER));
    wait_until("the new criteria", || status().contains("moved"));
    assert!(!status().contains("every-10s"));
    site.write("more.json", r#"{"triggeringCriteria": {"periodicReport": {"triggerId": "hourly", "periodicReport": 3600}}}"#);
    configure(" --reporting more.json --update").success();
    wait_until("the merged criteria", || status().contains("hourly"));
    assert!(status().contains("moved"));
    receiver.drive(1);
    wait_until("its position", || site.run(&ask).stdout.contains("11.52"));

    site.write("bad.json", "{\n\"triggeringCriterias\": {}}");
    assert!(configure(" --reporting bad.json").failure(2).contains("bad.json:2:"));
    let unknown = ask.replace(" location ", " configure ").replace("unit7", "unit8");
    assert!(site.run(&(unknown + " --reporting new.json")).failure(1).contains("404"));
}

#[test]
fn secrets_are_private_and_new_and_nothing_is_overwritten() {
    let site = Site::new();
    site.run("lms init a --host lms.example.org").success();
    site.run("lms init b --host lms.example.org").success();
    for name in
        ["", "device", "ca.key", "lms.key", "dispatch.token", "device.token", "device/token"]
    {
        let mode = fs::metadata(site.0.path().join("a").join(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{name}");
    }
    let (token, key) = (site.read("a/device/token"), site.read("a/ca.key"));
    assert_eq!(token.trim().len(), 22);
    assert!(token != site.read("a/dispatch.token") && token != site.read("b/device/token"));
    assert!(site.run("lms init a --host other.example.org").failure(2).contains("not empty"));
    assert_eq!((site.read("a/device/token"), site.read("a/ca.key")), (token, key));
}

#[test]
fn a_host_is_a_name_or_an_address_and_nothing_else() {
    let site = Site::new();
    for (folder, host, root, listen) in [
        ("a", "LMS.example.org.", "https://lms.example.org:8480", "0.0.0.0"),
        ("b", "192.0.2.7", "https://192.0.2.7:8480", "0.0.0.0"),
        ("c", "2001:db8::7", "https://[2001:db8::7]:8480", "[::]"),
        ("d", "süd.example", "https://xn--sd-xka.example:8480", "0.0.0.0"),
    ] {
        site.run(&format!("lms init {folder} --host {host}")).success();
        assert!(site.read(&format!("{folder}/device/lmc.toml")).contains(root), "{host}");
        let summary = site.run(&format!("lms check --config {folder}/lms.toml")).success();
        assert!(summary.contains(&format!("https://{listen}:8480")), "{summary}");
    }
    for host in ["https://a.example", "a.example:8480", "0.0.0.0", "10.1", "*.example", "a\"b"] {
        let error = site.run(&format!("lms init e --host {host}")).failure(2);
        assert!(error.contains("no scheme, port or path"), "{error}");
    }
    assert!(!site.0.path().join("e").exists());
}

#[test]
fn a_check_names_the_line_at_fault_and_makes_no_store() {
    let site = Site::new();
    site.run("lms init a --host lms.example.org").success();
    site.run("lms check --config a/lms.toml").success();
    assert!(!site.0.path().join("a/lms.db").exists());
    site.write("a/lms.key", &site.read("a/ca.key"));
    let error = site.run("lms check --config a/lms.toml").failure(2);
    assert!(error.contains("a/lms.toml:12: tls.key-file: lms.key: is not the key"), "{error}");
}
