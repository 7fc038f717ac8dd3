//! No work on a large store holds up an alert. These tests count SQLite's steps in each call.

use std::fs;
use std::sync::LazyLock;
use std::time::Duration;

use super::*;
use crate::agent::store::work::take_steps;
use crate::agent::store::{Changes, Durability, Owner, Store};
use crate::model::{Fired, Location, Recorded, Report, ReportId, TriggerKind};

const STORED: u64 = 60_000;
/// Reading some 3,000 reports takes as many, and reading them all takes 1,500,000.
const MAX_STEPS: u64 = 100_000;
const TICK: Duration = Duration::from_millis(1);

/// A synthetic store with a report for each of the seconds 1 to [`STORED`], in three streams.
static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut harness = Harness::new(every(600));
    harness.stop();
    let recorded = |second| {
        let kind = [TriggerKind::Periodic, TriggerKind::Distance, TriggerKind::OnDemand];
        let report = Report {
            time: time(second),
            triggered_at: time(second),
            measurement: None,
            triggers: vec![Fired::built_in(kind[second as usize % 7 % 3])],
            is_emergency: false,
            by_on_network_criteria: false,
            location: Location {
                position: crate::Position::new(47.0, 11.0),
                ..Location::default()
            },
        };
        Recorded { id: ReportId { prefix: 7, counter: second }, report }
    };
    let (reports, path) = (Vec::from_iter((1..=STORED).map(recorded)), harness.settings().store);
    let mut store = Store::open(&path, Durability::Unsynced).unwrap();
    let changes = Changes { insert: reports.iter().collect(), ..Changes::default() };
    let persisted = store.persisted().clone();
    store.commit(&Owner::of(&[USER.into()]), &changes, &persisted, u64::MAX).unwrap();
    drop(store);
    fs::read(path).unwrap()
});

#[track_caller]
fn briefly<T>(harness: &mut Harness, act: impl FnOnce(&mut Harness) -> T) -> T {
    take_steps();
    let result = act(harness);
    let steps = take_steps();
    assert!(steps <= MAX_STEPS, "{steps} steps");
    result
}

#[track_caller]
fn tick(harness: &mut Harness, ticks: u32) {
    (0..ticks).for_each(|_| briefly(harness, |it| it.run_until(it.now + TICK)));
}

/// The server takes a while for each page.
fn start(file: &[u8], adjust: fn(&mut Settings)) -> Harness {
    let mut harness = Harness::unstarted(every(600), adjust);
    fs::write(harness.settings().store, file).unwrap();
    harness.starts = 9;
    harness
        .script(|sent| if sent.kind() == "page" { Reply::After(TICK * 5) } else { Reply::Usual });
    briefly(&mut harness, Harness::start);
    // The first status waits for a fix.
    harness.agent().core_mut().stop_triggers();
    briefly(&mut harness, |it| it.fix(0.0, 0.0));
    harness
}

fn small_pages(settings: &mut Settings) {
    settings.max_page_reports = 500;
}

#[test]
fn a_request_for_most_reports_and_its_cancel_read_few_and_count_right() {
    let [early, late] = [10_000, 50_000].map(time);
    let requests = [
        (json!({ "numberOfReports": 59_400 }), 59_400),
        (json!({ "numberOfReports": 30_000 }), 30_000),
        (json!({}), STORED),
        (json!({ "startTime": early, "endTime": late }), 40_001),
        (json!({ "startTime": early, "numberOfReports": 55_000 }), 50_001),
    ];
    let mut harness = start(&FILE, small_pages);
    tick(&mut harness, 10);
    harness.script(|sent| if sent.kind() == "page" { status(500) } else { Reply::Usual });
    for (request, selected) in requests {
        briefly(&mut harness, |it| it.ask(json!({ "requestLocationHistory": request })));
        let answer =
            briefly(&mut harness, |it| it.ask(json!({ "ext": { "cancelHistory": true } })));
        assert_eq!(answer["ext"]["historyCancelled"], json!({ "sent": 0, "remaining": selected }));
    }
}

#[test]
fn exactly_the_newest_are_handed_over_even_if_asked_for_in_the_first_instant() {
    for ticks in [0, 10] {
        let mut harness = start(&FILE, small_pages);
        tick(&mut harness, ticks);
        briefly(&mut harness, |it| {
            it.ask(json!({ "requestLocationHistory": { "numberOfReports": 9000 } }))
        });
        tick(&mut harness, 200);
        assert!(harness.handed_over() == Vec::from_iter((STORED - 8999..=STORED).rev()));
    }
}

#[test]
fn a_store_far_over_its_bound_is_trimmed_bit_by_bit() {
    let mut harness = start(&FILE, |settings| settings.max_reports = 10);
    harness.tell("link-down");
    briefly(&mut harness, |it| it.tell("emergency-alert"));
    assert!((1..STORED / 10).contains(&harness.status().losses.store_full));
}

#[test]
fn offering_set_aside_reports_again_touches_none_of_them() {
    let mut harness = start(&FILE, small_pages);
    harness.stop();
    let store = rusqlite::Connection::open(harness.settings().store).unwrap();
    let set_aside = r#"UPDATE streams SET traits = replace(traits, 'aside":false', 'aside":true')
        WHERE traits LIKE '%aside":false%'"#;
    assert_eq!(store.execute(set_aside, []).unwrap(), 3);
    briefly(&mut harness, Harness::start);
    assert_eq!((harness.status().stored, harness.status().set_aside), (STORED, 0));
}

#[test]
fn a_rescue_goes_in_steps_while_alerts_and_reports_go_on() {
    let mut damaged = FILE.clone();
    let middle = damaged.len() / 2;
    damaged[middle..middle + 4096].fill(0xa5);
    let mut harness = start(&damaged, small_pages);
    tick(&mut harness, 20);
    let is_rescuing = |harness: &Harness| harness.status().problems.concat().contains("is damaged");
    briefly(&mut harness, |it| it.tell("emergency-alert"));
    assert_eq!((harness.status().delivered_live, is_rescuing(&harness)), (1, true));
    harness.tell("link-down");
    harness.tell("emergency-group-call");
    tick(&mut harness, 400);
    assert!(!is_rescuing(&harness));

    harness.script(|_| Reply::Refused);
    harness.start();
    let status = harness.status();
    assert_eq!(
        (status.stored + status.losses.store_damaged, status.alerts_waiting),
        (STORED + 1, 1)
    );
    assert!((1..1000).contains(&status.losses.store_damaged), "{:?}", status.losses);
}

#[test]
fn a_deleted_store_is_written_anew_in_steps_and_a_stop_sees_that_through() {
    let mut harness = start(&FILE, small_pages);
    harness.tell("link-down");
    fs::remove_dir_all(harness.folder.path()).unwrap();
    briefly(&mut harness, |it| it.tell("emergency-alert"));
    tick(&mut harness, 20);
    harness.script(|_| Reply::Refused);
    harness.restart_with(small_pages);
    assert_eq!((harness.status().stored, harness.status().discarded), (STORED + 1, 0));
}

#[test]
fn a_stored_alert_does_not_wait_for_the_rescue_of_its_store() {
    let mut harness = start(&FILE, small_pages);
    harness.tell("link-down");
    harness.tell("emergency-alert");
    harness.stop();
    let store = rusqlite::Connection::open(harness.settings().store).unwrap();
    store.execute("REPLACE INTO state VALUES ('losses', '{')", []).unwrap();
    briefly(&mut harness, Harness::start);
    assert_eq!((harness.status().alerts_waiting, harness.status().emergency), (1, true));
    // Ending the first contact spares the alert its wait for the status.
    briefly(&mut harness, |it| it.fix(0.0, 0.0));
    tick(&mut harness, 10);
    let status = harness.status();
    assert!(status.alerts_waiting == 0 && status.problems[0].contains("is damaged"), "{status:?}");
    tick(&mut harness, 200);
    assert_eq!((harness.status().delivered_history, harness.status().alerts_waiting), (1, 0));
}
