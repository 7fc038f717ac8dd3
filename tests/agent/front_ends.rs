//! What firewalls, caches and name servers need of the agent and of `lms`.

use super::*;

#[test]
fn a_firewall_that_demands_a_user_agent_lets_everything_through() {
    let server = Mock::start(every_fix());
    server.script(|request| {
        (request.header("user-agent") != Some(USER_AGENT)).then(|| Reply::status(403))
    });
    let mut harness = Harness::on(server, "");
    harness.store(5);
    harness.device.event("link-up");
    harness.assert_every_report_arrives();
}

#[test]
fn the_agent_s_gets_ask_caches_not_to_answer() {
    let lms = Lms::start(&every_fix(), "");
    let link = Proxy::to(lms.address());
    let device = Device::new(&link.url);
    device.set("callback.enabled = false");
    let _agent = device.start();
    let has = |resource| link.requests().iter().any(|request| request.is("GET", resource));
    wait_until("a fetch and a poll", || has("/configurations") && has("/polls"));
    for request in link.requests() {
        assert_eq!(
            request.header("cache-control"),
            (request.method == "GET").then_some("no-cache")
        );
    }
}

#[test]
fn no_answer_of_lms_may_be_stored() {
    let lms = Lms::start(&every_fix(), "");
    let configurations = "/lms-reporting/v1/configurations";
    for (path, token, status) in
        [(configurations, TOKEN, 200), (configurations, "wrong", 401), ("/nothing", TOKEN, 404)]
    {
        let answer =
            client(None).get(format!("{}{path}", lms.url)).bearer_auth(token).send().unwrap();
        assert_eq!(
            (answer.status().as_u16(), answer.headers()["cache-control"].to_str().unwrap()),
            (status, "no-store")
        );
    }
}

#[test]
fn the_server_s_addresses_are_saved_beside_the_store() {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url.replace("127.0.0.1", "localhost"));
    let _agent = device.start();
    device.wait_until_configured();
    let saved = || std::fs::read_to_string(device.path("lmc.db.hosts")).unwrap_or_default();
    wait_until("the addresses to be saved", || saved().contains(&server.url["http://".len()..]));
}
