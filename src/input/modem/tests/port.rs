//! The `[modem]` table, and a modem on a real pty.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

use super::*;
use crate::input::source::tests::{DEADLINE, pty_at};
use crate::support::file::{FileError, TextFile};

fn parse(keys: &str) -> Result<ModemConfig, FileError> {
    #[derive(serde::Deserialize)]
    struct Tables {
        modem: ModemTable,
    }
    let file = TextFile { path: "/etc/mcloc/lmc.toml".into(), text: format!("[modem]\n{keys}") };
    file.toml::<Tables>()?.modem.check(&file)
}

#[test]
fn keys_that_cannot_work_are_refused() {
    for (keys, reason) in [
        ("", "1: modem: has no port"),
        ("modem-manager = false", "1: modem: has no port"),
        ("modem-manager = true\nport = 'a'", "3: modem.port: is for an AT port"),
        ("modem-manager = true\ninit = ['AT']", "3: modem.init: is for an AT port"),
        ("port = 'a'\ninit = ['AT', 'QGPS=1']", "3: modem.init: command 2 is not"),
        ("port = 'a'\ninit = [\"AT\\rATZ\"]", "3: modem.init: command 1 is not"),
        ("port = 'a'\ninit = ['aé']", "3: modem.init: command 1 is not"),
        #[cfg(not(feature = "modem-manager"))]
        ("modem-manager = true", "2: modem.modem-manager: this lmc was built without"),
    ] {
        let error = parse(keys).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

/// Answers on a pty until its far end is closed.
fn play(mut near: File, script: Arc<Mutex<Script>>) {
    let commands = BufReader::new(near.try_clone().unwrap()).split(b'\r');
    for command in commands.map_while(Result::ok) {
        let mut script = script.lock().unwrap();
        let answer = script.answer(&String::from_utf8_lossy(&command));
        if near.write_all(answer.as_bytes()).is_err() {
            return;
        }
    }
}

#[tokio::test]
async fn a_modem_on_a_pty_is_waited_for_reopened_and_followed() {
    let folder = tempfile::tempdir().unwrap();
    let port = folder.path().join("modem");
    let mut news = spawn(parse(&format!("device = {port:?}\ninit = ['AT+QGPS=1']")).unwrap());
    let mut next = async || tokio::time::timeout(DEADLINE, news.recv()).await.unwrap().unwrap();
    assert!(matches!(next().await, ModemNews::Problem(Some(it)) if it.contains("plugged in?")));

    let unplugged = pty_at(&port);
    let first_command = tokio::task::spawn_blocking({
        let port = port.clone();
        move || {
            let command = BufReader::new(&unplugged).split(b'\r').next();
            fs::remove_file(port).unwrap();
            command
        }
    });
    assert_eq!(first_command.await.unwrap().unwrap().unwrap(), b"AT+QGPS=1");

    let script = Arc::new(Mutex::new(Script::new(ON_LTE)));
    let mut near = pty_at(&port);
    let (player, its_script) = (near.try_clone().unwrap(), script.clone());
    std::thread::spawn(|| play(player, its_script));
    while next().await != ModemNews::Event(Event::ModemRegistered) {}
    let rest = [next().await, next().await];
    assert!(rest.contains(&ModemNews::Problem(None)) && rest.contains(&ModemNews::Event(lte())));
    assert_eq!(script.lock().unwrap().gnss_starts, 1);
    script.lock().unwrap().cereg = "2";
    near.write_all(b"\r\n+CEREG: 2\r\n").unwrap();
    while next().await != ModemNews::Event(Event::ModemUnregistered) {}
}
