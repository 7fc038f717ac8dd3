//! The sample files, and every key. The programs refuse a key that they do not know.

use std::fs;

use tempfile::TempDir;

use super::*;
use crate::common::{LMS, Process};

/// A folder with the files that the configurations name.
fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    for name in ["reporting.json", "unit7.token", "dispatch.token"] {
        fs::copy(released("fixtures/config").join(name), folder.path().join(name)).unwrap();
    }
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(folder.path().join("cert.pem"), identity.cert.pem()).unwrap();
    fs::write(folder.path().join("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    fs::write(folder.path().join("token"), "another-token").unwrap();
    folder
}

fn text(name: &str) -> String {
    fs::read_to_string(released(name)).unwrap()
}

#[test]
fn the_configurations_of_the_agent_load() {
    let folder = folder();
    let file = folder.path().join("lmc.toml");
    let every_key = text("every-key/lmc.toml");
    let aliases = ["device =", "source ="].map(|alias| every_key.replace("port =", alias));
    let samples = ["fixtures/config/lmc.toml", "fixtures/packaging/lmc.toml"].map(text);
    for configuration in samples.into_iter().chain(aliases).chain([every_key]) {
        fs::write(&file, configuration).unwrap();
        assert!(lmc(&["check", "-c", file.to_str().unwrap()]).success().contains("is valid"));
    }
}

#[test]
fn the_configurations_of_the_server_load() {
    for name in ["fixtures/config/lms.toml", "every-key/lms.toml"] {
        let folder = folder();
        let file = folder.path().join("lms.toml");
        let on_a_free_port = text(name).replacen("\"127.0.0.1:8480\"", "\"127.0.0.1:0\"", 1);
        fs::write(&file, on_a_free_port).unwrap();
        let mut command = Command::new(LMS);
        command.args(["serve", "--config"]).arg(file).env_remove("RUST_LOG");
        let server = Process::spawn(&mut command, &folder.path().join("lms.log"));
        server.wait_for_log("listening on ");
    }
}

/// The JSON tests replay `every-key/scenario.toml`.
#[test]
fn the_scenarios_meet_their_expectations() {
    for scenario in ["config/demo/scenario.toml", "examples/ci/tunnel.toml"] {
        let told = lmc(&["replay", "config/demo/drive.nmea", "--scenario", scenario]).success();
        assert!(told.contains(" 0  lost"), "{told}");
    }
}
