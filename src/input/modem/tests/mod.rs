mod invariants;
mod port;

use std::time::Duration;

use proptest::prelude::*;

use super::dialogue::Dialogue;
use super::*;
use crate::model::{Radio, RadioUpdate};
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
    /// How often `AT+QGPS=1` has come.
    gnss_starts: u8,
}

impl Script {
    fn new(cereg: &'static str) -> Self {
        Self { cereg, c5greg: None, cops: r#"0,2,"00101",7"#, mode: 0, gnss_starts: 0 }
    }

    fn answer(&mut self, command: &str) -> String {
        let answer = match (command.trim(), self.c5greg) {
            ("AT+CEREG=2", _) => {
                self.mode = 2;
                String::new()
            }
            ("AT+QGPS=1", _) => {
                self.gnss_starts += 1;
                String::new()
            }
            ("AT+CEREG?", _) if self.cereg.contains("ERROR") => {
                return format!("{}\r\n", self.cereg);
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
    dialogue: Dialogue<'static>,
    now: Duration,
}

impl Harness {
    fn new(script: Script) -> Self {
        let now = Duration::ZERO;
        let init = vec!["AT+UNKNOWN".into(), "AT+QGPS=1".into()].leak();
        Self { script, dialogue: Dialogue::new(now, POLL, init, Box::leak(Box::default())), now }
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
                return std::iter::from_fn(|| self.dialogue.reported.poll_event()).collect();
            };
            self.dialogue.handle_bytes(self.now, self.script.answer(&command).as_bytes());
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

/// The cells that reports would carry after these events.
fn cells(events: &[Event]) -> String {
    let mut radio = Radio::default();
    for event in [&[lte()], events].concat() {
        if let Event::Radio(update) = event {
            radio.apply(&update);
        }
    }
    radio.coverage().serving.iter().map(|cell| cell.to_string()).collect()
}

#[test]
fn every_status_is_registered_or_not() {
    for status in (0..=11).chain([90]) {
        for line in ["", "2,"].map(|mode| format!(r#"+CEREG: {mode}{status},"2b1c","b",7"#)) {
            let expected = match status {
                1 | 5 | 6 | 7 | 9 | 10 => radio("01", "2b1c", ("eci", "b")),
                _ => Event::ModemUnregistered,
            };
            let mut harness = Harness::started(Script::new(ON_LTE));
            assert_eq!(harness.hear(&line), [expected], "{line}");
            assert_eq!(harness.hear(&line), []);
        }
    }
}

#[test]
fn every_access_technology_gives_its_kind_of_cell_or_none() {
    for act in 0..=20 {
        let expected = match act {
            7..=10 | 13..=15 => "001-01-0B1C2D3",
            11 | 12 | 16 => "001-01-000B1C2D3",
            _ => "",
        };
        let line = format!(r#"+CEREG: 1,"0457","00B1C2D3",{act}"#);
        let events = Harness::started(Script::new(ON_LTE)).hear(&line);
        assert_eq!(cells(&events), expected, "{line}");
        let [Event::Radio(update)] = &*events else { panic!("{events:?}") };
        assert_eq!(
            update.tac.is_some(),
            !expected.is_empty(),
            "a location area is no tracking area"
        );
    }
}

#[test]
fn a_registration_without_a_known_cell_ends_the_old_one() {
    for line in ["+CEREG: 1", r#"+CEREG: 1,"2b1c","FFFFFFFF",7"#, r#"+CEREG: 5,"FFFE","B",7"#] {
        assert_eq!(cells(&Harness::started(Script::new(ON_LTE)).hear(line)), "", "{line}");
    }
}

#[test]
fn the_same_cell_is_told_again_after_a_search() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    assert_eq!(harness.hear("+CEREG: 2"), [Event::ModemUnregistered]);
    assert_eq!(harness.hear(&format!("+CEREG: {ON_LTE}")), [Event::ModemRegistered, lte()]);
}

#[test]
fn strings_may_be_in_ucs2() {
    let cops = r#"0,2,"00300030003100300031",7"#;
    for cereg in [ON_LTE, r#"1,"0032004200310043","00300030006100310066003300300064",7"#] {
        let events = Harness::new(Script { cops, ..Script::new(cereg) }).hear("");
        assert_eq!(events, [Event::ModemRegistered, lte()], "{cereg}");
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
    assert_eq!(harness.wait(), [Event::Radio(RadioUpdate::no_cell())]);
    assert!(harness.now < Duration::from_secs(1));
    harness.script.cops = "0,2,001001,7";
    assert_eq!(harness.wait(), [radio("001", "7", ("eci", "b"))]);
    assert!(harness.now < POLL);
}

#[test]
fn a_modem_that_was_reset_is_set_up_again() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    assert_eq!((harness.wait(), harness.script.gnss_starts), (vec![], 1));
    harness.script.mode = 0;
    assert_eq!((harness.wait(), harness.script.mode, harness.script.gnss_starts), (vec![], 2, 2));
    for starts in [3, 4] {
        assert_eq!((harness.hear("RDY"), harness.script.gnss_starts), (vec![], starts));
    }
}

#[test]
fn a_setting_that_a_modem_never_takes_is_no_reset() {
    let mut harness =
        Harness::started(Script { cops: r#"0,0,"Example",7"#, ..Script::new(ON_LTE) });
    (0..20).for_each(|_| drop(harness.wait()));
    assert_eq!(harness.script.gnss_starts, 1);
}

#[test]
fn a_modem_that_refuses_to_answer_is_a_problem_and_has_no_cell() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    assert_eq!(harness.dialogue.problem(), None);
    harness.script.cereg = "+CME ERROR: SIM not inserted";
    assert_eq!([harness.wait(), harness.wait()].concat(), [Event::Radio(RadioUpdate::no_cell())]);
    assert!(harness.dialogue.problem().unwrap().contains("+CME ERROR: SIM NOT INSERTED"));
    harness.script.cereg = ON_LTE;
    assert_eq!((harness.wait(), harness.dialogue.problem()), (vec![lte()], None));
}

#[test]
fn a_modem_that_hangs_is_given_up_within_one_poll() {
    let Harness { mut dialogue, .. } = Harness::started(Script::new(ON_LTE));
    let mut now = POLL;
    while dialogue.poll_command(now).is_some() {
        now = dialogue.deadline();
    }
    assert_eq!((now.as_secs(), dialogue.is_dead()), (45, true));
}

#[test]
fn an_endless_line_hides_nothing_after_it() {
    let mut harness = Harness::started(Script::new(ON_LTE));
    assert_eq!(harness.hear(&format!("+CEREG: 2{}", " ".repeat(100_000))), []);
    assert_eq!(harness.hear("+CEREG: 2"), [Event::ModemUnregistered]);
}

#[test]
fn a_port_that_never_answers_is_given_up_without_a_word_of_the_network() {
    let mut reported = Reported::default();
    let mut dialogue = Dialogue::new(Duration::ZERO, POLL, &[], &mut reported);
    let mut now = Duration::ZERO;
    while dialogue.poll_command(now).is_some() {
        now = dialogue.deadline();
    }
    assert_eq!((now.as_secs(), dialogue.is_dead(), reported.poll_event()), (15, true, None));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn any_lines_give_only_sound_changes(
        lines in "((OK|ERROR|RDY|\\+COPS: 0,2,[0-9]{4,6}|\\+C(E|5G)REG: [0-5](,\"?[0-9A-Fé]{0,10}\"?){0,5})\r\n){0,60}",
    ) {
        invariants::check(lines.as_bytes());
    }
}
