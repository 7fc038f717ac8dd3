//! The sample files, and every key. The programs refuse a key that they do not know.

use std::collections::BTreeSet;
use std::fs;

use tempfile::TempDir;

use super::*;
use crate::common::{LMS, Process};

/// A folder with the files that the configurations name.
fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    for name in ["reporting.json", "unit7.token", "dispatch.token"] {
        fs::copy(released("82a0114/fixtures/config").join(name), folder.path().join(name)).unwrap();
    }
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(folder.path().join("cert.pem"), identity.cert.pem()).unwrap();
    fs::write(folder.path().join("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    fs::copy(folder.path().join("cert.pem"), folder.path().join("ca.pem")).unwrap();
    fs::copy(folder.path().join("cert.pem"), folder.path().join("device.pem")).unwrap();
    fs::copy(folder.path().join("key.pem"), folder.path().join("device.key")).unwrap();
    fs::write(folder.path().join("token"), "another-token").unwrap();
    fs::write(folder.path().join("sip.password"), "a-password").unwrap();
    fs::write(folder.path().join("credentials"), "unit7:a-password").unwrap();
    folder
}

#[test]
fn the_configurations_of_the_agent_load() {
    let folder = folder();
    let file = folder.path().join("lmc.toml");
    for sample in files("lmc", ".toml") {
        let text = fs::read_to_string(&sample).unwrap();
        let aliases = ["port =", "device =", "source ="].map(|key| text.replace("port =", key));
        for configuration in BTreeSet::from(aliases) {
            fs::write(&file, configuration).unwrap();
            let checked = lmc(&["check", "-c", file.to_str().unwrap()]);
            assert_eq!(checked.code, Some(0), "{}: {}", sample.display(), checked.stderr);
            assert!(checked.stdout.contains("is valid"));
        }
    }
}

#[test]
fn the_configurations_of_the_server_load() {
    for sample in files("lms", ".toml") {
        let folder = folder();
        let file = folder.path().join("lms.toml");
        let on_a_free_port = fs::read_to_string(sample).unwrap().replacen(
            "\"127.0.0.1:8480\"",
            "\"127.0.0.1:0\"",
            1,
        );
        fs::write(&file, on_a_free_port).unwrap();
        let mut command = Command::new(LMS);
        command.args(["serve", "--config"]).arg(file).env_remove("RUST_LOG");
        let server = Process::spawn(&mut command, &folder.path().join("lms.log"));
        server.wait_for_log("listening on ");
    }
}

#[test]
fn the_scenarios_meet_their_expectations() {
    let is_configuration =
        |file: &PathBuf| ["lmc", "lms", "fleet"].iter().any(|it| name_of(file).starts_with(it));
    for scenario in files("", ".toml").iter().filter(|file| !is_configuration(file)) {
        let scenario = scenario.to_str().unwrap();
        let told = lmc(&["replay", "config/demo/drive.nmea", "--scenario", scenario]).success();
        assert!(told.contains(" 0  lost"), "{told}");
    }
}
