//! The one-second promise, the bound, and disks that fail.

use std::fs;

use super::*;
use crate::protocol::http::Agent;

fn off_network(adjust: fn(&mut Settings)) -> Harness {
    let mut harness = Harness::with(every(1), adjust);
    harness.tell("link-down");
    harness
}

fn set_writable(harness: &mut Harness, is_writable: bool) {
    harness.agent().core().store().set_pragma("query_only", (!is_writable).into());
}

#[test]
fn a_healthy_link_costs_no_write() {
    let mut harness = Harness::new(every(1));
    harness.script(|_| Reply::After(s(1) / 2));
    let log = harness.folder.path().join("lmc.db-wal");
    let before = fs::read(&log).unwrap();
    harness.drive(4000, 10.0);
    assert_eq!((harness.reports().len(), harness.all("renew").len()), (4000, 2));
    assert!(fs::read(&log).unwrap() == before);
}

#[test]
fn a_report_that_is_not_acknowledged_is_on_disk_within_its_second() {
    for is_link_down in [true, false] {
        let mut harness = Harness::new(every(600));
        harness.script(|_| Reply::Never);
        if is_link_down {
            harness.tell("link-down");
        }
        harness.fix(0.0, 0.0);
        harness.run_until(s(1));
        harness.power_cut();
        assert_eq!(harness.status().stored, 1);
    }
}

#[test]
fn an_emergency_report_is_on_disk_before_it_is_sent_and_leaves_when_acknowledged() {
    let mut harness = Harness::new(every(600));
    harness.tell("emergency-alert");
    harness.script(|_| Reply::Never);
    harness.tell("emergency-group-call");
    harness.power_cut();
    assert_eq!(
        harness.ask(json!({ "requestHistoryStatus": true }))["locationHistoryStatus"]["triggerId"],
        json!(["emergency-group-call"])
    );
}

#[test]
fn a_full_store_drops_ordinary_reports_first_and_emergency_events_last() {
    let mut harness = off_network(|settings| settings.max_reports = 4);
    harness.drive(2, 0.0);
    harness.tell("emergency-alert");
    harness.drive(2, 0.0);
    harness.tell("emergency-end");
    harness.drive(3, 0.0);
    harness.restart_with(|settings| settings.max_reports = 4);
    assert_eq!(harness.status().losses.store_full, 4);
    assert_eq!(harness.history(), ["2:emergency-alert", "3:p", "4:p", "7:p"]);

    let mut harness = off_network(|settings| settings.max_reports = 2);
    harness.drive(1, 0.0);
    harness.tell("emergency-alert");
    harness.drive(5, 0.0);
    assert_eq!(harness.history(), ["1:emergency-alert", "6:p"]);
}

#[test]
fn reports_wait_for_the_identity_that_recorded_them_and_not_for_a_server() {
    let mut harness = Harness::with_backlog(3, |_| {});
    harness.tell("emergency-alert");
    harness.restart_with(|settings| {
        settings.mc_service_ids = vec!["sip:unit8@mcptt.example.org".into()]
    });
    let status = harness.status();
    assert_eq!((status.stored, status.of_other_identities, status.emergency), (0, 3, false));
    assert!(harness.history().is_empty());
    harness
        .restart_with(|settings| settings.api_root = "http://elsewhere.example".parse().unwrap());
    assert_eq!(harness.history(), ["1:d", "2:d", "3:d"]);
}

#[test]
fn a_failing_disk_holds_back_no_live_report_and_no_emergency() {
    let mut harness = Harness::new(every(1));
    set_writable(&mut harness, false);
    harness.drive(1, 0.0);
    harness.tell("emergency-alert");
    assert_eq!(harness.reports(), ["1:p", "1:emergency-alert"]);
    assert!(harness.status().problems[0].starts_with("the store cannot be written"));
}

#[test]
fn what_a_failing_disk_leaves_in_memory_is_handed_over_in_order_with_the_rest() {
    let mut harness = off_network(|settings| settings.max_page_reports = 4);
    harness.drive(6, 0.0);
    set_writable(&mut harness, false);
    harness.drive(6, 0.0);
    harness.history();
    assert_eq!(harness.handed_over(), Vec::from_iter((1..=12).rev()));
    set_writable(&mut harness, true);
    harness.wait(2);
    assert_eq!((harness.status().stored, harness.status().problems), (0, vec![]));
}

#[test]
fn past_what_memory_holds_the_loss_is_counted_and_storing_resumes_by_itself() {
    let mut harness = Harness::with_backlog(0, |_| {});
    harness.tell("link-down");
    set_writable(&mut harness, false);
    harness.tell("emergency-alert");
    harness.tell("emergency-end");
    (0..10_100).for_each(|step| harness.fix(f64::from(step % 2) * 50.0, 0.0));
    set_writable(&mut harness, true);
    harness.wait(1);
    harness.power_cut();
    // The alert is the oldest report, yet it survives, and has gone out unasked.
    let status = harness.status();
    assert_eq!(
        (status.stored, status.delivered_history, status.losses.disk_failed),
        (9999, 1, 101)
    );
}

#[test]
fn a_store_of_garbage_is_moved_aside_and_the_agent_runs() {
    let mut harness = Harness::unstarted(every(1), |_| {});
    fs::write(harness.folder.path().join("lmc.db"), "not a database ".repeat(999)).unwrap();
    harness.power_cut();
    harness.tell("link-down");
    harness.drive(2, 0.0);
    harness.restart_with(|_| {});
    assert_eq!(harness.history(), ["1:p", "2:p"]);
    assert_eq!(
        fs::read_to_string(harness.folder.path().join("lmc.db.damaged-1")).unwrap(),
        "not a database ".repeat(999)
    );
}

#[test]
fn a_report_with_a_flipped_bit_is_counted_as_lost_and_never_sent() {
    let mut harness = Harness::with_backlog(9, |_| {});
    harness.stop();
    let store = rusqlite::Connection::open(harness.folder.path().join("lmc.db")).unwrap();
    store.execute("UPDATE reports SET lat_e7 = lat_e7 + 4096 WHERE counter = 5", []).unwrap();
    drop(store);
    harness.power_cut();
    harness.history();
    assert_eq!(
        (harness.handed_over(), harness.status().losses.store_damaged),
        (vec![9, 8, 7, 6, 4, 3, 2, 1], 1)
    );
}

#[test]
fn a_second_agent_a_newer_store_and_another_programs_database_are_refused_untouched() {
    let mut harness = Harness::with_backlog(3, |_| {});
    let path = harness.folder.path().join("lmc.db");
    let refusal = |harness: &Harness| {
        let before = fs::read(&path).unwrap();
        let error = Agent::open(harness.settings(), harness.clock()).err().unwrap().to_string();
        assert!(fs::read(&path).unwrap() == before);
        error
    };
    assert!(refusal(&harness).ends_with("in use by another agent"));
    harness.stop();
    let alter = |sql| rusqlite::Connection::open(&path).unwrap().execute_batch(sql).unwrap();
    alter("PRAGMA user_version = 99");
    assert!(refusal(&harness).contains("newer version of mcloc (format 99"));
    alter("PRAGMA user_version = 1; PRAGMA application_id = 7");
    assert!(refusal(&harness).ends_with("another program's database"));
}

#[test]
fn a_store_that_is_deleted_or_replaced_under_the_agent_is_written_anew() {
    let harms: [fn(&std::path::Path); 4] = [
        |folder| fs::remove_file(folder.join("lmc.db")).unwrap(),
        |folder| fs::remove_file(folder.join("lmc.db-wal")).unwrap(),
        |folder| fs::remove_dir_all(folder).unwrap(),
        |folder| {
            fs::write(folder.join("other"), "other").unwrap();
            fs::rename(folder.join("other"), folder.join("lmc.db")).unwrap();
        },
    ];
    for (harm, more) in harms.into_iter().flat_map(|harm| [(harm, 0), (harm, 2)]) {
        let mut harness =
            Harness::with_backlog(51, |it| it.durability = crate::agent::store::Durability::Synced);
        harness.tell("link-down");
        harness.wait(1);
        harm(harness.folder.path());
        harness.drive(more, 20.0);
        harness.wait(5);
        assert!(Agent::open(harness.settings(), harness.clock()).is_err(), "the lock holds");
        harness.power_cut();
        assert_eq!((harness.history().len() as u64, harness.status().discarded), (51 + more, 0));
    }
}

#[test]
fn copies_of_a_store_that_is_damaged_again_and_again_are_bounded() {
    let mut harness = Harness::unstarted(every(1), |_| {});
    for round in 1..=6 {
        fs::write(harness.folder.path().join("lmc.db"), format!("garbage {round} ").repeat(999))
            .unwrap();
        harness.power_cut();
        harness.stop();
    }
    let start_of = |copy| {
        let text = fs::read_to_string(harness.folder.path().join(format!("lmc.db.damaged-{copy}")));
        text.ok().map(|text| text[8..9].to_owned())
    };
    assert_eq!(
        [1, 2, 3, 4].map(start_of),
        [Some("1".into()), Some("2".into()), Some("6".into()), None]
    );
}

#[test]
fn sync_within_trades_reports_at_a_power_cut_for_writes_but_never_an_alert() {
    let mut harness = off_network(|settings| settings.sync_within = s(30));
    let log = harness.folder.path().join("lmc.db-wal");
    let reserved = fs::metadata(&log).unwrap().len();
    harness.drive(45, 0.0);
    assert_eq!(fs::metadata(&log).unwrap().len(), reserved, "a commit lengthens no file");
    harness.start();
    assert_eq!(harness.status().stored, 30);
    harness.tell("link-down");
    harness.drive(5, 0.0);
    harness.tell("emergency-alert");
    harness.script(|_| Reply::Refused);
    harness.start();
    assert_eq!(harness.status().stored, 36);
}
