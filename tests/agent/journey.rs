//! The agent's main job, against the reference server.

use super::*;

#[test]
fn a_backlog_arrives_on_request() {
    let mut bench = Bench::start("");
    bench.drive(3);
    bench.server.wait_for_reports(3);
    bench.store(20);
    assert!(says(&bench.device.status()["reason"], "link-down"));
    bench.device.event("link-up");
    bench.assert_every_report_arrives();
    bench.agent.stop();
    assert_has(&bench.agent.log(), "stopped with 0 reports stored");
}

#[test]
fn live_reports_reach_the_reference_server() {
    let lms = Lms::start(&every_fix(), "");
    let link = Proxy::to(lms.address());
    let device = Device::new(&link.url);
    let (mut receiver, _agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    receiver.drive(5);
    device.wait_for(|status| status["delivered_live"] == 5);
}
