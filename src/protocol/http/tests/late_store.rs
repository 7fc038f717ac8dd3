//! A store that opens only after the start.

use std::fs;

use super::*;
use crate::agent::store::Durability;

/// Starts the agent without its store, and gives what brings the store back.
type Obstacle = fn(&mut Harness) -> Box<dyn FnOnce()>;

const OBSTACLES: [Obstacle; 4] = [locked, not_mounted, not_mounted_on_a_file, mounted_and_locked];

fn locked(harness: &mut Harness) -> Box<dyn FnOnce()> {
    let locker = rusqlite::Connection::open(harness.settings().store).unwrap();
    locker.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE").unwrap();
    harness.power_cut();
    Box::new(|| drop(locker))
}

/// The agent makes a store of its own in the empty folder, which the disk then covers.
fn not_mounted(harness: &mut Harness) -> Box<dyn FnOnce()> {
    let [disk, away, covered] =
        ["disk", "away", "covered"].map(|it| harness.folder.path().join(it));
    fs::rename(&disk, &away).unwrap();
    let _ = fs::rename(&covered, &disk);
    harness.power_cut();
    Box::new(move || fs::rename(&disk, covered).and_then(|()| fs::rename(away, disk)).unwrap())
}

/// Meanwhile the agent can make no store.
fn not_mounted_on_a_file(harness: &mut Harness) -> Box<dyn FnOnce()> {
    fs::write(harness.folder.path().join("covered"), "").unwrap();
    not_mounted(harness)
}

/// The disk comes soon, and its store is locked at first.
fn mounted_and_locked(harness: &mut Harness) -> Box<dyn FnOnce()> {
    let mount = not_mounted(harness);
    mount();
    let locker = rusqlite::Connection::open(harness.settings().store).unwrap();
    locker.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE").unwrap();
    harness.wait(6);
    Box::new(|| drop(locker))
}

/// Stopped off network, with two reports and an alert stored, in an emergency, with two aliases.
fn stopped(configuration: Value) -> (Harness, String) {
    let mut harness = Harness::with(configuration, |settings| {
        settings.store = settings.store.with_file_name("disk/lmc.db");
        settings.durability = Durability::Synced;
    });
    for event in
        ["alias-on alias=sip:a@example.org", "alias-on alias=sip:b@example.org", "link-down"]
    {
        harness.tell(event);
    }
    harness.drive(2, 0.0);
    harness.tell("emergency-alert");
    let client_id = harness.status().client_id;
    harness.stop();
    harness.sent.clear();
    (harness, client_id)
}

fn alerts(harness: &Harness) -> usize {
    let reports = harness.acknowledged.iter().flat_map(|it| it.events().iter().chain([&it.body]));
    reports.filter(|report| report["triggerId"][0] == "emergency-alert").count()
}

#[test]
fn all_that_is_in_the_store_is_taken_up() {
    for obstacle in OBSTACLES {
        let (mut harness, client_id) = stopped(every(1));
        let mut registrations = 0;
        harness.script(move |sent| match sent.kind() {
            "fetch" => status(503),
            "register" => {
                registrations += 1;
                let location = format!("registrations/{registrations}");
                Reply::With(response(201, &[("location", &location)], &sent.body))
            }
            _ => Reply::Usual,
        });
        let open = obstacle(&mut harness);
        harness.wait(2);
        assert!(harness.status().client_id != client_id && alerts(&harness) == 0);
        open();
        harness.wait(7);

        assert_eq!((alerts(&harness), harness.status().alerts_waiting), (1, 0));
        assert_eq!(harness.last("register")["mclocClientID"], client_id);
        assert!(harness.all("deregister")[0].path.ends_with("/registrations/1"));
        assert!(
            harness.last("status")["locationHistoryStatus"]["storedReports"].as_u64() >= Some(2)
        );
        harness.tell("emergency-group-call");
        assert_eq!(harness.last("report")["ext"]["measurementCode"], "LAST_KNOWN");
        for _ in 0..2 {
            let status = harness.status();
            assert_eq!((status.emergency, status.stored, &status.client_id), (true, 2, &client_id));
            assert_eq!((status.criteria, status.aliases.len()), (vec!["p".into()], 2));
            harness.power_cut();
        }
    }
}

#[test]
fn what_has_happened_since_the_start_wins() {
    for obstacle in OBSTACLES {
        let (mut harness, _) = stopped(every(1));
        harness.configuration = json!({ "triggeringCriteria": periodic("new", 600) });
        let open = obstacle(&mut harness);
        for event in [
            "link-down",
            "emergency-alert",
            "emergency-end",
            "alias-off alias=sip:a@example.org",
            "alias-on alias=sip:c@example.org",
        ] {
            harness.tell(event);
        }
        open();
        harness.wait(7);
        harness.script(|_| Reply::Refused);
        for _ in 0..2 {
            let status = harness.status();
            assert_eq!((status.emergency, status.alerts_waiting, status.stored), (false, 2, 4));
            assert_eq!(status.criteria, ["new"]);
            assert_eq!(status.aliases, ["sip:b@example.org", "sip:c@example.org"]);
            harness.power_cut();
        }
    }
}

#[test]
fn an_area_that_was_left_while_the_agent_was_off_is_reported_once_the_store_opens() {
    let circle = json!({ "shape": "POINT_UNCERTAINTY_CIRCLE", "point": { "lat": HOME.0, "lon": HOME.1 }, "uncertainty": 100 });
    let change = json!({ "exitSpecifcArea": { "geoAreas": [circle] } });
    for obstacle in OBSTACLES {
        let (mut harness, _) =
            stopped(json!({ "triggeringCriteria": { "geographicalAreaChange": change } }));
        let open = obstacle(&mut harness);
        harness.tell("emergency-end");
        (0..3).for_each(|_| harness.step_to(500.0, 0.0));
        open();
        (0..10).for_each(|_| harness.step_to(500.0, 0.0));
        assert_eq!(harness.reports().iter().filter(|it| it.contains("exit-area")).count(), 1);
    }
}

#[test]
fn the_store_under_a_mount_point_repeats_nothing_at_the_next_start() {
    let (mut harness, client_id) = stopped(every(600));
    let mount = not_mounted(&mut harness);
    harness.tell("link-down");
    harness.tell("emergency-alert");
    mount();
    harness.wait(7);
    harness.tell("link-up");
    harness.wait(2);
    harness.tell("emergency-end");
    harness.stop();

    let mount = not_mounted(&mut harness);
    mount();
    harness.wait(7);
    let status = harness.status();
    assert_eq!((alerts(&harness), status.emergency, status.client_id), (2, false, client_id));
}

#[test]
fn another_user_s_late_store_gives_only_its_client_id() {
    let (mut harness, client_id) = stopped(every(600));
    let locker = rusqlite::Connection::open(harness.settings().store).unwrap();
    let other_user = "UPDATE state SET value = replace(value, 'unit7', 'unit8');
        UPDATE streams SET traits = replace(traits, 'unit7', 'unit8')";
    locker.execute_batch(other_user).unwrap();
    drop(locker);
    locked(&mut harness)();
    harness.wait(3);
    let status = harness.status();
    assert_eq!((alerts(&harness), status.emergency, status.aliases.len()), (0, false, 0));
    assert_eq!((status.client_id, status.last_known_time), (client_id, None));
}
