//! The agent's main job, against the reference server.

use super::*;

/// What the server holds, oldest first: the second of the drive, and whether it was history.
fn held(lms: &Lms) -> Vec<(u32, bool)> {
    let store = rusqlite::Connection::open(lms.path("lms.db")).unwrap();
    let sql = "SELECT time / 1000 % 43200, is_history FROM reports WHERE id NOT NULL ORDER BY time";
    let mut rows = store.prepare(sql).unwrap();
    rows.query_map([], |row| Ok((row.get(0)?, row.get(1)?))).unwrap().map(Result::unwrap).collect()
}

fn history(lms: &Lms) -> Vec<u32> {
    held(lms).into_iter().filter_map(|(second, is_history)| is_history.then_some(second)).collect()
}

/// The latest message up the link that has this member.
fn latest(link: &Proxy, member: &str) -> Value {
    wait_for(member, || {
        let mut messages = link.requests().into_iter().map(|request| request.body);
        messages.rfind(|message| !message[member].is_null()).ok_or("none has it")
    })
}

/// The reports up the link since the first page, as `held` gives them.
fn since_the_first_page(link: &Proxy) -> Vec<(u32, bool)> {
    let reports = |request: Request| match request.history() {
        [] if request.body["ext"]["id"].is_string() => vec![(second_of(&request.body), false)],
        page => page.iter().map(|report| (second_of(report), true)).collect(),
    };
    link.requests().into_iter().skip_while(|it| it.history().is_empty()).flat_map(reports).collect()
}

#[test]
fn every_report_arrives_through_a_cut_link_a_kill_and_a_cancelled_transfer() {
    let lms = Lms::start(&every_fix(), "");
    let link = Proxy::to(lms.address());
    let device = Device::new(&link.url);
    device.set("history.max-page-reports = 10");
    let (mut receiver, mut agent) = (device.plug_in(), device.start());
    device.wait_until_configured();

    receiver.drive(5);
    device.wait_for(|status| status["delivered_live"] == 5);
    assert_eq!(held(&lms), [0, 1, 2, 3, 4].map(|second| (second, false)));

    link.cut();
    receiver.drive(600);
    let client = device.wait_for(|status| status["stored"] == 600)["client_id"].take();
    assert_eq!(device.status()["link"], "off-network");
    wait_until("the backlog to be on disk", || on_disk(&device) == 600);

    agent.kill();
    let mut agent = device.start();
    receiver.drive(1);
    assert_eq!(device.wait_for(|status| status["stored"] == 601)["client_id"], client);

    link.mend();
    device.wait_for(|status| status["link"] == "on-network");
    let announced = latest(&link, "locationHistoryStatus");
    assert_eq!((&announced["triggerId"], second_of(&announced)), (&json!(["reconnected"]), 605));
    let backlog = json!({
        "storedReports": 601,
        "startTime": "2026-03-01T12:00:05.000Z",
        "endTime": "2026-03-01T12:10:05.000Z",
        "triggerId": ["moved"],
    });
    assert_eq!(announced["locationHistoryStatus"], backlog);

    let uri = latest(&link, "locationRequestUri")["locationRequestUri"].take();
    let ask = |request| post(uri.as_str().unwrap(), &request).1;
    assert_eq!(ask(json!({ "requestHistoryStatus": true }))["locationHistoryStatus"], backlog);

    // A page a second leaves time for a live report and a cancel.
    let answer = ask(json!({ "requestLocationHistory": { "minimumIntervalLength": 1 } }));
    assert_eq!(second_of(&answer["locationHistoryData"][0]), 605);
    wait_until("a page", || !history(&lms).is_empty());
    receiver.drive(1);
    wait_until("a page after the live report", || {
        since_the_first_page(&link).iter().skip_while(|report| **report != (606, false)).count() > 1
    });

    let cancelled =
        ask(json!({ "ext": { "cancelHistory": true } }))["ext"]["historyCancelled"].take();
    let (sent, remaining) = (count(&cancelled["sent"]), count(&cancelled["remaining"]));
    assert!(sent >= 20 && remaining > 0 && sent + remaining == 601, "{cancelled}");
    device.wait_for(|status| status["stored"] == remaining && status["transfer"].is_null());
    assert_eq!(history(&lms).len(), sent as usize);

    ask(json!({ "requestLocationHistory": {} }));
    device.wait_for(|status| status["stored"] == 0 && status["discarded"] == 0);
    wait_until("the last page", || since_the_first_page(&link).len() >= 602);
    let pages = since_the_first_page(&link).into_iter().filter(|(_, is_history)| *is_history);
    assert!(pages.map(|(second, _)| second).eq((5..=605).rev()), "newest first, and each once");
    assert_eq!(held(&lms), Vec::from_iter((0..=606).map(|s| (s, (5..=605).contains(&s)))));
    agent.stop();
    lms.process.wait_for_log("deregistered");
}

#[test]
fn a_server_that_was_killed_fetches_what_it_missed() {
    let mut lms = Lms::start(&every_fix(), "fetch-history = true");
    let device = Device::new(&lms.url);
    let (mut receiver, _agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    receiver.drive(5);
    device.wait_for(|status| status["delivered_live"] == 5);

    lms.process.kill();
    receiver.drive(300);
    assert!(says(&device.wait_for(|status| status["stored"] == 300)["reason"], "failed"));
    lms.restart();
    device.wait_for(|status| status["stored"] == 0);
    assert_eq!(history(&lms), Vec::from_iter(5..305));
}

#[test]
fn behind_nat_history_is_uploaded_with_no_listener() {
    let mut reporting = every_fix();
    reporting["ext"] = json!({ "historyUpload": "AUTOMATIC" });
    let lms = Lms::start(&reporting, "");
    let device = Device::new(&lms.url);
    device.set("callback.enabled = false");
    let (mut receiver, agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    device.event("link-down");
    receiver.drive(30);
    device.wait_for(|status| status["stored"] == 30);
    device.event("link-up");
    device.wait_for(|status| status["stored"] == 0);
    assert_eq!(history(&lms), Vec::from_iter(0..30));
    assert!(!agent.log().contains("listening"));
}
