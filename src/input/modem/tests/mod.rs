mod invariants;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

use proptest::prelude::*;

use super::dialogue::Reported;
use super::*;
use crate::input::source::tests::{DEADLINE, pty_at};
use crate::support::testing::seeded;

const POLL: Duration = Duration::from_secs(30);
const ON_LTE: &str = r#"1,"2b1c","00a1f30d",7"#;
const ON_NR: &str = r#"1,"002B1C","000A1F30D",11"#;

/// A modem that echoes, and knows 5G only if `c5greg` is given.
#[derive(Clone)]
struct Script {
    cereg: &'static str,
    c5greg: Option<&'static str>,
    cops: &'static str,
    mode: u8,
}

impl Script {
    fn new(cereg: &'static str) -> Self {
        Self { cereg, c5greg: None, cops: r#"0,2,"00101",7"#, mode: 0 }
    }

    fn answer(&mut self, command: &str) -> String {
        let answer = match (command.trim(), self.c5greg) {
            ("AT+CEREG=2", _) => {
                self.mode = 2;
                String::new()
            }
            ("AT+COPS=3,2", _) | ("AT+C5GREG=2", Some(_)) => String::new(),
            ("AT+CEREG?", _) => format!("+CEREG: {},{}", self.mode, self.cereg),
            ("AT+C5GREG?", Some(state)) => format!("+C5GREG: 2,{state}"),
            ("AT+COPS?", _) => format!("+COPS: {}", self.cops),
            _ => return format!("{command}\r\nERROR\r\n"),
        };
        format!("{command}\r\n{answer}\r\n\r\nOK\r\n")
    }
}

/// A dialogue with a script, in virtual time.
struct Harness {
    script: Script,
    dialogue: Dialogue,
    now: Duration,
}

impl Harness {
    fn new(script: Script) -> Self {
        let now = Duration::ZERO;
        Self { script, dialogue: Dialogue::new(now, POLL, Reported::default()), now }
    }

    fn started(script: Script) -> Self {
        let mut harness = Self::new(script);
        harness.hear("");
        harness
    }

    /// Hears an unsolicited line, and answers every command that follows from it.
    fn hear(&mut self, line: &str) -> Vec<Event> {
        self.dialogue.handle_bytes(self.now, format!("\r\n{line}\r\n").as_bytes());
        for _ in 0..20 {
            let Some(command) = self.dialogue.poll_command(self.now) else {
                return std::iter::from_fn(|| self.dialogue.poll_event()).collect();
            };
            self.dialogue.handle_bytes(self.now, self.script.answer(command).as_bytes());
        }
        panic!("the dialogue does not end");
    }

    fn wait(&mut self) -> Vec<Event> {
        self.now = self.dialogue.deadline();
        self.hear("")
    }
}

fn radio(mnc: &str, tac: &str, cell: (&str, &str)) -> Event {
    Event::parse("radio", [("mcc", "001"), ("mnc", mnc), ("tac", tac), cell]).unwrap()
}

fn lte() -> Event {
    radio("01", "2b1c", ("eci", "a1f30d"))
}

#[test]
fn a_query_gives_network_tracking_area_and_cell_in_one_update() {
    let mut harness = Harness::new(Script::new(ON_LTE));
    assert_eq!(harness.hear(""), [Event::ModemRegistered, lte()]);
    assert_eq!(harness.wait(), []);
    assert_eq!(harness.now, POLL);
}

#[test]
fn modems_differ_in_quotes_spaces_and_padding() {
    for line in [
        r#"+CEREG: 1,"2b1c","00a1f30d",7"#,
        r#"+CEREG: 2,1,"2b1c","00a1f30d",7"#,
        "+CEREG: 1, 2B1C, 20 ,A1F30D ,7",
        "+CEREG: 2,1, 2B1C, 20 ,A1F30D ,7",
        r#"+CEREG:5,"002B1C","A1F30D""#,
        r#"+CEREG: 002,005,"2B1C","00A1F30D",009"#,
        r#"+CEREG: 1,"2B1C","00A1F30D",13,,,"00000101","00000110""#,
        r#"+CEREG: 1,"2B1C","00A1F30D",7,0,0"#,
        r#"+C5GREG: 1,"002B1C","000A1F30D",10"#,
    ] {
        assert_eq!(Harness::started(Script::new("2")).hear(line), [Event::ModemRegistered, lte()]);
    }
}

#[test]
fn a_small_tracking_area_is_not_taken_for_a_status() {
    for line in [r#"+CEREG: 1,"0002","B",7"#, r#"+CEREG: 1,"2","B",7"#, "+CEREG: 1,2,B,7"] {
        let events = Harness::started(Script::new("2")).hear(line);
        assert_eq!(events, [Event::ModemRegistered, radio("01", "2", ("eci", "b"))], "{line}");
    }
}

#[test]
fn only_status_1_and_5_are_registered() {
    for line in ["+CEREG: 0", "+CEREG: 2", "+CEREG: 2,3", r#"+CEREG: 4,"2b1c","00a1f30d",7"#] {
        let mut harness = Harness::started(Script::new(ON_LTE));
        assert_eq!(harness.hear(line), [Event::ModemUnregistered], "{line}");
        assert_eq!(harness.hear(line), []);
    }
}

#[test]
fn a_modem_on_5g_alone_is_registered() {
    let mut harness = Harness::new(Script { c5greg: Some(ON_NR), ..Script::new("0") });
    assert_eq!(harness.hear(""), [Event::ModemRegistered, radio("01", "2b1c", ("nci", "a1f30d"))]);
}

#[test]
fn a_move_from_lte_to_5g_is_no_loss_of_the_network() {
    let mut harness = Harness::started(Script { c5greg: Some("0"), ..Script::new(ON_LTE) });
    (harness.script.cereg, harness.script.c5greg) = ("0", Some(ON_NR));
    assert_eq!(harness.hear("+CEREG: 0"), [radio("01", "2b1c", ("nci", "a1f30d"))]);
}

#[test]
fn a_new_cell_is_never_paired_with_the_old_network() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    (harness.script.cereg, harness.script.cops) = (r#"5,"7","B",7"#, "0");
    assert_eq!(harness.hear(r#"+CEREG: 5,"7","B",7"#), []);
    harness.script.cops = "0,2,001001,7";
    assert_eq!(harness.wait(), [radio("001", "7", ("eci", "b"))]);
    assert!(harness.now < POLL);
}

#[test]
fn a_modem_that_was_reset_is_set_up_again() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    harness.script.mode = 0;
    assert_eq!((harness.wait(), harness.script.mode), (vec![], 2));
}

#[test]
fn an_endless_line_hides_nothing_after_it() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    assert_eq!(harness.hear(&format!("+CEREG: 2{}", " ".repeat(100_000))), []);
    assert_eq!(harness.hear("+CEREG: 2"), [Event::ModemUnregistered]);
}

#[test]
fn a_port_that_never_answers_is_given_up_without_a_word_of_the_network() {
    let mut dialogue = Dialogue::new(Duration::ZERO, POLL, Reported::default());
    let mut now = Duration::ZERO;
    while dialogue.poll_command(now).is_some() {
        now = dialogue.deadline();
    }
    assert_eq!((now.as_secs(), dialogue.is_dead(), dialogue.poll_event()), (15, true, None));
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
    let (sender, mut events) = mpsc::channel(1);
    let config = toml::from_str(&format!("device = {port:?}")).unwrap();
    tokio::spawn(run(config, sender));
    tokio::task::yield_now().await;

    let unplugged = pty_at(&port);
    let first_command = tokio::task::spawn_blocking({
        let port = port.clone();
        move || {
            let command = BufReader::new(&unplugged).split(b'\r').next();
            fs::remove_file(port).unwrap();
            command
        }
    });
    assert_eq!(first_command.await.unwrap().unwrap().unwrap(), b"AT+CEREG=2");

    let script = Arc::new(Mutex::new(Script::new(ON_LTE)));
    let mut near = pty_at(&port);
    let (player, its_script) = (near.try_clone().unwrap(), script.clone());
    std::thread::spawn(|| play(player, its_script));
    let mut next = async || tokio::time::timeout(DEADLINE, events.recv()).await.unwrap().unwrap();
    assert_eq!([next().await, next().await], [Event::ModemRegistered, lte()]);
    script.lock().unwrap().cereg = "2";
    near.write_all(b"\r\n+CEREG: 2\r\n").unwrap();
    assert_eq!(next().await, Event::ModemUnregistered);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn any_lines_give_only_sound_changes(
        lines in "((OK|ERROR|\\+COPS: 0,2,[0-9]{4,6}|\\+C(E|5G)REG: [0-5](,\"?[0-9A-Fé]{0,10}\"?){0,5})\r\n){0,60}",
    ) {
        invariants::check(lines.as_bytes());
    }
}
