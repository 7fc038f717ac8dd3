use std::fs;
use std::ops::ControlFlow;
use std::path::Path;

use proptest::prelude::*;
use rusqlite::StatementStatus;

use super::*;
use crate::model::{
    Area, Cell, Coverage, Emergency, Fired, Fix, HistoryFilter, Location, Measurement, Plmn,
    Position, RatChange, Recorded, Report, ReportId, Technology, Timestamp, TriggerFilter,
    TriggerKind,
};

const KINDS: [TriggerKind; 3] =
    [TriggerKind::Periodic, TriggerKind::Distance, TriggerKind::Emergency(Emergency::Alert)];

fn owner() -> Owner {
    Owner(["sip:unit7@mcptt.example.org".to_owned()].into())
}

/// A synthetic report with all that a receiver gives.
fn recorded(prefix: u64, counter: u64, second: i64, kind: TriggerKind) -> Recorded {
    let (time, step) = (Timestamp::from_millis(1_772_355_600_000 + second * 1000), counter as f64);
    let fix = Fix {
        alt_hae_m: Some(650.0 + step % 90.0),
        speed_mps: Some(10.0 + step % 20.0),
        bearing_deg: Some(step * 7.0 % 360.0),
        accuracy_m: Some(4.5),
        vertical_accuracy_m: Some(14.0),
        ..Fix::new(time, Position::new(47.0 + step * 1e-5, -122.0 - step * 1e-5).unwrap())
    };
    let report = Report {
        time,
        triggered_at: time,
        measurement: None,
        triggers: vec![Fired::built_in(kind)],
        is_emergency: matches!(kind, TriggerKind::Emergency(_)),
        by_on_network_criteria: true,
        location: Location::of(&fix, -0.3),
    };
    Recorded { id: ReportId { prefix, counter }, report }
}

fn drive(count: u64) -> Vec<Recorded> {
    (1..=count).map(|n| recorded(7, n, n as i64, KINDS[usize::from(n % 3 == 0)])).collect()
}

fn filled(path: &Path, reports: &[Recorded]) -> Store {
    let mut store = Store::open(path, Durability::Unsynced).unwrap();
    insert(&mut store, reports).unwrap();
    store
}

fn insert(store: &mut Store, reports: &[Recorded]) -> Result<Vec<ReportId>> {
    let (changes, persisted) = (
        Changes { insert: reports.iter().collect(), ..Changes::default() },
        store.persisted().clone(),
    );
    store.commit(&owner(), &changes, &persisted, u64::MAX)
}

fn selection(filter: HistoryFilter) -> Selection {
    Selection {
        owner: owner(),
        filter,
        next: ReportId { prefix: 0, counter: 1 },
        live: [].into(),
        oldest: None,
        is_oldest_first: false,
        done: None,
    }
}

fn newest(store: &Store, selection: &Selection, most: usize) -> Vec<Recorded> {
    let mut found = Vec::new();
    let keep = |recorded| {
        found.push(recorded);
        if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    store.scan(selection, keep).unwrap();
    found
}

fn oldest_first(store: &mut Store) -> Vec<Recorded> {
    let mut found = Vec::new();
    let keep = |exported: Exported| {
        found.push(exported.recorded);
        ControlFlow::Continue(())
    };
    store.export(keep).unwrap();
    found
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(48))]

    #[test]
    fn a_selection_is_what_filtering_and_sorting_a_list_gives(
        rows in prop::collection::vec((0..12i64, 0..3usize), 0..60),
        (start, end) in (0..8i64, 4..12i64),
        kinds in prop::sample::subsequence(KINDS.to_vec(), 0..=2),
    ) {
        // Prefixes fall from run to run, so that they cannot pass for the order of storing.
        let reports: Vec<_> = (0..).zip(rows).map(|(n, (second, kind))| recorded(9 - n / 20, n % 20 + 1, second, KINDS[kind])).collect();
        let folder = tempfile::tempdir().unwrap();
        let store = filled(&folder.path().join("lmc.db"), &reports);
        let [start, end] = [start, end].map(|second| recorded(0, 0, second, KINDS[0]).report.time);
        let mut expected = reports.clone();
        expected.retain(|r| (start..=end).contains(&r.report.time) && (kinds.is_empty() || kinds.contains(&r.report.triggers[0].kind)));
        expected.sort_by_key(|r| r.report.time);
        expected.reverse();
        let triggers = TriggerFilter { kinds, ids: Vec::new() };
        let selection = selection(HistoryFilter { start: Some(start), end: Some(end), triggers, newest: None });
        prop_assert_eq!(store.count(&selection).unwrap(), expected.len() as u64);
        prop_assert_eq!(newest(&store, &selection, usize::MAX), expected);
    }
}

#[test]
fn a_report_takes_at_most_70_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("lmc.db");
    drop(filled(&path, &drive(5000)));
    let bytes = fs::metadata(&path).unwrap().len();
    assert!(bytes <= 70 * 5000, "{} bytes a report", bytes / 5000);
}

/// Counts SQLite's own steps, which unlike time are the same on every machine.
#[test]
fn the_status_and_the_first_page_take_the_same_steps_in_a_store_of_any_size() {
    let steps = |count| {
        let folder = tempfile::tempdir().unwrap();
        let mut reports = vec![recorded(7, 0, 0, KINDS[2])];
        reports.extend(drive(count));
        let store = filled(&folder.path().join("lmc.db"), &reports);
        let rare = TriggerFilter { kinds: vec![KINDS[2]], ids: Vec::new() };
        store.outline(&selection(HistoryFilter::default())).unwrap();
        for filter in
            [HistoryFilter::default(), HistoryFilter { triggers: rare, ..HistoryFilter::default() }]
        {
            assert!(!newest(&store, &selection(filter), 100).is_empty());
        }
        let steps_of =
            |sql| store.connection.prepare_cached(sql).unwrap().get_status(StatementStatus::VmStep);
        steps_of(select::NEWEST_FIRST) + steps_of(select::OLDEST_FIRST)
    };
    let small = steps(600);
    assert!(small > 1000);
    assert_eq!(steps(6000), small);
}

#[test]
fn a_commit_that_meets_a_full_disk_changes_nothing_and_can_be_made_again() {
    let (folder, reports) = (tempfile::tempdir().unwrap(), drive(400));
    let mut store = filled(&folder.path().join("lmc.db"), &reports[..50]);
    let mut failures = 0;
    for pages in 1.. {
        store.set_pragma("max_page_count", pages);
        match insert(&mut store, &reports[50..]) {
            Ok(_) => break,
            Err(error) => assert!(matches!(error, StoreError::Disk(_)), "{error}"),
        }
        assert_eq!(
            (store.counts(&owner()).offered, oldest_first(&mut store)),
            (50, reports[..50].to_vec())
        );
        failures += 1;
    }
    assert!(failures > 10);
    assert_eq!(oldest_first(&mut store), reports);
}

fn salvage(path: &Path) -> Salvaged {
    let mut old = Store::open_damaged(path).unwrap();
    let mut rescue = Rescue::into_new(path, Durability::Unsynced).unwrap();
    while !rescue.step(old.as_ref().unwrap()).unwrap() {}
    rescue.finish(&mut old, path).unwrap()
}

#[test]
fn salvage_keeps_all_but_the_damaged_pages_and_makes_nothing_up() {
    let reports = drive(2000);
    const LEAF: u8 = 10;
    const INTERIOR: u8 = 2;
    /// Every `nth` page of one type, past the small tables at the start.
    fn pages(file: &mut [u8], kind: u8, nth: usize) -> impl Iterator<Item = &mut [u8]> {
        file.chunks_mut(1024).skip(8).filter(move |page| page[0] == kind).step_by(nth)
    }
    type Damage = fn(&mut Vec<u8>);
    // A leaf holds about 20 reports, and an interior page has about as many leaves below it.
    let damages: [(Damage, u64); 5] = [
        (|file| pages(file, LEAF, 999).for_each(|page| page.fill(0xff)), 25),
        (|file| pages(file, LEAF, 20).for_each(|page| page.fill(0)), 150),
        (|file| pages(file, LEAF, 7).for_each(|page| page[777] ^= 0x10), 50),
        (|file| pages(file, INTERIOR, 999).for_each(|page| page.fill(0)), 450),
        (|file| file.truncate(file.len() - 10 * 1024), 900),
    ];
    for (damage, most_lost) in damages {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lmc.db");
        drop(filled(&path, &reports));
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        fs::write(&path, &bytes).unwrap();

        let Salvaged { moved_to, rescued, lost, .. } = salvage(&path);
        assert!(fs::read(moved_to.unwrap()).unwrap() == bytes);
        assert!(
            rescued + lost == 2000 && (1..=most_lost).contains(&lost),
            "{rescued} rescued, {lost} lost of at most {most_lost}"
        );
        let mut store = Store::open(&path, Durability::Unsynced).unwrap();
        let found = oldest_first(&mut store);
        assert_eq!((found.len() as u64, store.persisted().losses.store_damaged), (rescued, lost));
        assert!(
            found.iter().all(|recorded| reports[recorded.id.counter as usize - 1] == *recorded)
        );
    }
}

/// What `tests/fixtures/format-1.db` holds: every column, kind of stream and key of the state.
fn contents_of_format_1() -> (Vec<Recorded>, Persisted) {
    let mut reports = drive(30);
    for (n, measurement) in
        [Measurement::DeadReckoning, Measurement::LastKnown, Measurement::NoPosition]
            .into_iter()
            .enumerate()
    {
        let mut extra = recorded(u64::MAX, n as u64 + 1, 31 + n as i64, KINDS[n]);
        let cell = |technology, id| Cell {
            plmn: Plmn::parse("001", ["01", "001", "70"][n]).unwrap(),
            technology,
            id,
        };
        extra.report.measurement = Some(measurement);
        extra.report.triggered_at = extra.report.time + std::time::Duration::from_millis(1500);
        extra
            .report
            .triggers
            .push(Fired { kind: "enter-mbs-fsa".parse().unwrap(), id: "Süd \"'1".into() });
        extra.report.by_on_network_criteria = n == 1;
        extra.report.location.coverage = Coverage {
            serving: vec![cell(Technology::Lte, 0xa1_f30d)],
            neighbours: vec![cell(Technology::Nr, 0xf_ffff_ffff)],
            mbms_sai: Some(65_535),
            mbsfn_area: Some(12),
            mbs_fsa: Some(0xab01),
            rat_change: Some(
                [RatChange::MbsToLteMbms, RatChange::MbmsToNrMbs, RatChange::MbmsToNrUnicast][n],
            ),
        };
        reports.push(extra);
    }
    reports[32].report.location = Location::default();
    let session = Session {
        owner: owner(),
        configuration: Some(
            serde_json::json!({ "triggeringCriteria": { "periodicReport": { "periodicReport": 5 } } }),
        ),
        is_emergency: true,
        aliases: vec!["sip:medic@mcptt.example.org".into()],
        is_upload_suspended: true,
        ..Session::default()
    };
    let losses = Losses { store_full: 1, history_off: 2, disk_failed: 3, store_damaged: 4 };
    (
        reports,
        Persisted {
            client_id: Some("86461af3-03bb-483d-b0e1-6f4d76de63c7".into()),
            session,
            losses,
            ..Persisted::default()
        },
    )
}

/// The fixture is synthetic, was written by the first release, and must never be written again.
#[test]
fn a_store_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("lmc.db");
    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.db"), &path).unwrap();
    let mut store = Store::open(&path, Durability::Unsynced).unwrap();
    assert_eq!((oldest_first(&mut store), store.persisted().clone()), contents_of_format_1());
    assert_eq!(store.counts(&owner()), Counts { offered: 32, set_aside: 1, of_others: 0 });
    let format: i64 =
        store.connection.query_row("PRAGMA user_version", [], |row| row.get(0)).unwrap();
    assert_eq!(format, 2, "the first release must refuse what it would misread");
}

/// The fixture is synthetic, and must never be written again. It is that of format 1, with all that format 2 adds.
#[test]
fn a_store_of_format_2_opens_whole() {
    let (mut reports, mut persisted) = contents_of_format_1();
    for (n, measurement) in [(1, Measurement::Simulated), (2, Measurement::Manual)] {
        let mut extra = recorded(9, n, 40 + n as i64, KINDS[0]);
        extra.report.measurement = Some(measurement);
        reports.push(extra);
    }
    let circle = Area::Circle { centre: Position::new(10.0, 11.5).unwrap(), radius_m: 100.0 };
    persisted.session.area_sides = [(circle.fingerprint(), true)].into();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("lmc.db");
    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-2.db"), &path).unwrap();
    let mut store = Store::open(&path, Durability::Unsynced).unwrap();
    assert_eq!((oldest_first(&mut store), store.persisted().clone()), (reports, persisted));
}

#[test]
fn a_store_with_a_log_is_read_whole_where_no_shared_memory_file_can_be_made() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name| folder.path().join(name);
    let _open = filled(&file("lmc.db"), &drive(300));
    fs::copy(file("lmc.db"), file("copy.db")).unwrap();
    fs::copy(file("lmc.db-wal"), file("copy.db-wal")).unwrap();
    // As on read-only media, even for root.
    std::os::unix::fs::symlink("absent/file", file("copy.db-shm")).unwrap();
    let mut exported = 0;
    let count = |_| {
        exported += 1;
        ControlFlow::Continue(())
    };
    Store::open_read_only(&file("copy.db")).unwrap().export(count).unwrap();
    assert_eq!(exported, 300);
}

/// The blocks are half split, and meanwhile rows come and go, some of them in the past.
#[test]
fn a_count_is_exact_at_every_stage_of_splitting() {
    let (folder, mut reports) = (tempfile::tempdir().unwrap(), drive(20_000));
    let path = folder.path().join("lmc.db");
    drop(filled(&path, &reports));
    let mut store = Store::open(&path, Durability::Unsynced).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..6 {
        let new = (1..=100).map(|n| recorded(8, round * 100 + n, random.i64(0..30_000), KINDS[0]));
        let (new, from) = (Vec::from_iter(new), random.usize(..reports.len() - 2000));
        let remove = Vec::from_iter(reports.drain(from..from + 2000));
        let changes =
            Changes { insert: new.iter().collect(), remove: &remove, ..Changes::default() };
        store.commit(&owner(), &changes, &Persisted::default(), u64::MAX).unwrap();
        reports.extend(new);
        for _ in 0..5 {
            let seconds = [random.i64(-5000..15_000), random.i64(10_000..35_000)];
            let [start, end] = seconds.map(|second| recorded(0, 0, second, KINDS[0]).report.time);
            let filter = HistoryFilter { start: Some(start), end: Some(end), ..Default::default() };
            let (next, live) = (ReportId { prefix: 8, counter: round * 70 + 9 }, [3, 5].into());
            let selection = Selection { next, live, ..selection(filter) };
            let is_left_out =
                |id: ReportId| id.prefix == 8 && (id >= next || [3, 5].contains(&id.counter));
            let expected = reports
                .iter()
                .filter(|it| (start..=end).contains(&it.report.time) && !is_left_out(it.id));
            assert_eq!(store.count(&selection).unwrap(), expected.count() as u64);
        }
        store.split_blocks().unwrap();
    }
    assert!(!store.has_large_blocks());
}

#[test]
fn trimming_takes_no_more_steps_for_many_streams_than_a_seek_in_each() {
    let steps = |streams: u64| {
        let (folder, mut reports) = (tempfile::tempdir().unwrap(), drive(3000));
        for it in &mut reports {
            it.report.triggers =
                vec![Fired { kind: KINDS[0], id: (it.id.counter % streams).to_string().into() }];
        }
        let mut store = filled(&folder.path().join("lmc.db"), &reports);
        work::take_steps();
        let dropped =
            store.commit(&owner(), &Changes::default(), &Persisted::default(), 10).unwrap();
        assert_eq!(dropped, Vec::from_iter(reports[..1000].iter().map(|it| it.id)));
        work::take_steps()
    };
    assert!(steps(100) < steps(1) * 5 / 4);
}
