//! The core without an adapter, as a protocol that has no status and no history would drive it.
//! Its behaviour with the real adapter is tested beside that.

use super::store::Durability;
use super::*;
use crate::model::{Position, Profile, Rule, Trigger};

fn at(seconds: u64) -> Now {
    let uptime = Duration::from_secs(seconds);
    Now::new(uptime, Timestamp::from_millis(0) + uptime)
}

/// On network, and reporting every second.
fn start(folder: &tempfile::TempDir) -> Core {
    let settings = Settings {
        mc_service_ids: vec!["sip:unit7@mcptt.example.org".into()],
        store: folder.path().join("lmc.db"),
        durability: Durability::Unsynced,
        max_reports: 100,
        sync_within: Duration::from_secs(1),
        max_fix_age: Duration::from_secs(5),
        retry_max: Duration::from_secs(30),
        fallback: None,
        keeps_notices: false,
        capabilities: Capabilities { status: false, history: false, reports_per_message: 1 },
        seeds: Seeds { client_id: [1; 16], id_prefix: 1, jitter: 1 },
    };
    let mut core = Core::open(settings, at(0), |_| Err("there is none".into())).unwrap();
    core.handle_registering(at(0));
    core.handle_registration(at(0), Registration::New { took: Duration::ZERO });
    let criteria = vec![Trigger { id: None, rule: Rule::Periodic(Duration::from_secs(1)) }];
    let configuration = Configuration {
        normal: Profile { criteria: Some(criteria), ..Profile::default() },
        uploads_automatically: true,
        ..Configuration::default()
    };
    core.handle_configuration(at(0), configuration, "in the adapter's own form".into());
    core.handle_configuration_settled(at(0));
    core
}

/// Gives a fix, and the same verdict on all that the core then sends.
fn step(core: &mut Core, second: u64, verdict: &Verdict) -> Vec<(Lane, Message)> {
    let now = at(second);
    core.handle_fix(now, Fix::new(now.system_time, Position::new(47.0, 11.0).unwrap()));
    core.handle_timeout(now);
    let exchange = || {
        let Outgoing { id, lane, message } = core.poll_outgoing(now)?;
        core.handle_verdict(now, id, verdict);
        Some((lane, message))
    };
    std::iter::from_fn(exchange).collect()
}

#[test]
fn without_status_and_history_a_return_is_the_current_location_and_the_rest_stays_stored() {
    let folder = tempfile::tempdir().unwrap();
    let mut core = start(&folder);
    assert_eq!(step(&mut core, 0, &Verdict::Accepted)[0].0, Lane::Live);
    step(&mut core, 1, &Verdict::Unreachable("no route".into()));
    assert_eq!(core.status(at(1)).reason.unwrap(), "sending a report failed: no route");

    let sent = step(&mut core, 2, &Verdict::Accepted);
    let [(Lane::Status, Message { report, backlog: None, page: None, .. })] = &sent[..] else {
        panic!("{sent:?}")
    };
    assert_eq!(report.time, at(2).system_time);
    core.handle_configuration_settled(at(2));
    let sent = step(&mut core, 3, &Verdict::Accepted);
    assert_eq!((sent.len(), sent[0].0, core.stored()), (1, Lane::Live, 2));
}
