//! The one-second promise, the bound, and disks that fail.

use std::fs;

use super::*;
use crate::agent::Agent;

fn off_network(adjust: fn(&mut Settings)) -> Bench {
    let mut bench = Bench::with(every(1), adjust);
    bench.tell("link-down");
    bench
}

fn set_writable(bench: &mut Bench, is_writable: bool) {
    bench.agent().ledger.store().set_pragma("query_only", (!is_writable).into());
}

#[test]
fn a_healthy_link_costs_no_write() {
    let mut bench = Bench::new(every(1));
    bench.script(|_| Reply::After(s(1) / 2));
    let log = bench.folder.path().join("lmc.db-wal");
    let before = fs::read(&log).unwrap();
    bench.drive(4000, 10.0);
    assert_eq!((bench.reports().len(), bench.all("renew").len()), (4000, 2));
    assert!(fs::read(&log).unwrap() == before);
}

#[test]
fn a_report_that_is_not_acknowledged_is_on_disk_within_its_second() {
    for is_link_down in [true, false] {
        let mut bench = Bench::new(every(600));
        bench.script(|_| Reply::Never);
        if is_link_down {
            bench.tell("link-down");
        }
        bench.fix(0.0, 0.0);
        bench.run_until(s(1));
        bench.power_cut();
        assert_eq!(bench.status().stored, 1);
    }
}

#[test]
fn an_emergency_report_is_on_disk_before_it_is_sent_and_leaves_when_acknowledged() {
    let mut bench = Bench::new(every(600));
    bench.tell("emergency-alert");
    bench.script(|_| Reply::Never);
    bench.tell("emergency-group-call");
    bench.power_cut();
    assert_eq!(
        bench.ask(json!({ "requestHistoryStatus": true }))["locationHistoryStatus"]["triggerId"],
        json!(["emergency-group-call"])
    );
}

#[test]
fn a_full_store_drops_ordinary_reports_first_and_emergency_events_last() {
    let mut bench = off_network(|settings| settings.max_reports = 4);
    bench.drive(2, 0.0);
    bench.tell("emergency-alert");
    bench.drive(2, 0.0);
    bench.tell("emergency-end");
    bench.drive(3, 0.0);
    bench.restart_with(|settings| settings.max_reports = 4);
    assert_eq!(bench.status().losses.store_full, 4);
    assert_eq!(bench.history(), ["2:emergency-alert", "3:p", "4:p", "7:p"]);

    let mut bench = off_network(|settings| settings.max_reports = 2);
    bench.drive(1, 0.0);
    bench.tell("emergency-alert");
    bench.drive(5, 0.0);
    assert_eq!(bench.history(), ["1:emergency-alert", "6:p"]);
}

#[test]
fn reports_wait_for_the_identity_that_recorded_them_and_not_for_a_server() {
    let mut bench = Bench::with_backlog(3, |_| {});
    bench.tell("emergency-alert");
    bench.restart_with(|settings| {
        settings.mc_service_ids = vec!["sip:unit8@mcptt.example.org".into()]
    });
    let status = bench.status();
    assert_eq!((status.stored, status.of_other_identities, status.emergency), (0, 3, false));
    assert!(bench.history().is_empty());
    bench.restart_with(|settings| settings.api_root = "http://elsewhere.example".parse().unwrap());
    assert_eq!(bench.history(), ["1:d", "2:d", "3:d"]);
}

#[test]
fn a_failing_disk_holds_back_no_live_report_and_no_emergency() {
    let mut bench = Bench::new(every(1));
    set_writable(&mut bench, false);
    bench.drive(1, 0.0);
    bench.tell("emergency-alert");
    assert_eq!(bench.reports(), ["1:p", "1:emergency-alert"]);
    assert!(bench.status().problems[0].starts_with("the store cannot be written"));
}

#[test]
fn what_a_failing_disk_leaves_in_memory_is_handed_over_in_order_with_the_rest() {
    let mut bench = off_network(|settings| settings.max_page_reports = 4);
    bench.drive(6, 0.0);
    set_writable(&mut bench, false);
    bench.drive(6, 0.0);
    bench.history();
    assert_eq!(bench.handed_over(), Vec::from_iter((1..=12).rev()));
    set_writable(&mut bench, true);
    bench.wait(2);
    assert_eq!((bench.status().stored, bench.status().problems), (0, vec![]));
}

#[test]
fn past_what_memory_holds_the_loss_is_counted_and_storing_resumes_by_itself() {
    let mut bench = Bench::with_backlog(0, |_| {});
    bench.tell("link-down");
    set_writable(&mut bench, false);
    bench.tell("emergency-alert");
    bench.tell("emergency-end");
    (0..10_100).for_each(|step| bench.fix(f64::from(step % 2) * 50.0, 0.0));
    set_writable(&mut bench, true);
    bench.wait(1);
    bench.power_cut();
    // The alert is the oldest report, yet it survives, and has gone out unasked.
    let status = bench.status();
    assert_eq!(
        (status.stored, status.delivered_history, status.losses.disk_failed),
        (9999, 1, 101)
    );
}

#[test]
fn a_store_of_garbage_is_moved_aside_and_the_agent_runs() {
    let mut bench = Bench::unstarted(every(1), |_| {});
    fs::write(bench.folder.path().join("lmc.db"), "not a database ".repeat(999)).unwrap();
    bench.power_cut();
    bench.tell("link-down");
    bench.drive(2, 0.0);
    bench.restart_with(|_| {});
    assert_eq!(bench.history(), ["1:p", "2:p"]);
    assert_eq!(
        fs::read_to_string(bench.folder.path().join("lmc.db.damaged-1")).unwrap(),
        "not a database ".repeat(999)
    );
}

#[test]
fn a_report_with_a_flipped_bit_is_counted_as_lost_and_never_sent() {
    let mut bench = Bench::with_backlog(9, |_| {});
    bench.stop();
    let store = rusqlite::Connection::open(bench.folder.path().join("lmc.db")).unwrap();
    store.execute("UPDATE reports SET lat_e7 = lat_e7 + 4096 WHERE counter = 5", []).unwrap();
    drop(store);
    bench.power_cut();
    bench.history();
    assert_eq!(
        (bench.handed_over(), bench.status().losses.store_damaged),
        (vec![9, 8, 7, 6, 4, 3, 2, 1], 1)
    );
}

#[test]
fn a_second_agent_a_newer_store_and_another_programs_database_are_refused_untouched() {
    let mut bench = Bench::with_backlog(3, |_| {});
    let path = bench.folder.path().join("lmc.db");
    let refusal = |bench: &Bench| {
        let before = fs::read(&path).unwrap();
        let error = Agent::open(bench.settings(), bench.clock()).err().unwrap().to_string();
        assert!(fs::read(&path).unwrap() == before);
        error
    };
    assert!(refusal(&bench).ends_with("in use by another agent"));
    bench.stop();
    let alter = |sql| rusqlite::Connection::open(&path).unwrap().execute_batch(sql).unwrap();
    alter("PRAGMA user_version = 99");
    assert!(refusal(&bench).contains("newer version of mcloc (format 99"));
    alter("PRAGMA user_version = 1; PRAGMA application_id = 7");
    assert!(refusal(&bench).ends_with("another program's database"));
}
