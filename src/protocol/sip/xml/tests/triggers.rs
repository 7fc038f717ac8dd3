//! What a document makes the core do.

use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::agent::store::Durability;
use crate::agent::{Core, Notice, Now, Registration, Seeds, Settings};
use crate::model::{Event, Fix, Position, Timestamp, Verdict};

/// A core whose every message is accepted, one second at a time.
struct Device {
    core: Core,
    second: u64,
    folder: TempDir,
}

impl Device {
    fn open(folder: TempDir, second: u64) -> Self {
        let settings = Settings {
            mc_service_ids: vec!["sip:ue7@ims.example.org".into()],
            store: folder.path().join("lmc.db"),
            durability: Durability::Unsynced,
            max_reports: 100,
            sync_within: Duration::from_secs(1),
            max_fix_age: Duration::from_secs(5),
            retry_max: Duration::from_secs(30),
            fallback: None,
            keeps_notices: true,
            capabilities: crate::protocol::sip::Settings::capabilities(
                crate::agent::Handover::None,
            ),
            seeds: Seeds { client_id: [1; 16], id_prefix: second, jitter: 1 },
        };
        let stored = |json: &serde_json::Value| {
            Ok(serde_json::from_value::<Configured>(json.clone()).unwrap().configuration(None))
        };
        let mut core = Core::open(settings, at(second), stored).unwrap();
        core.handle_registering(at(second));
        core.handle_registration(at(second), Registration::New { took: Duration::ZERO });
        Self { core, second, folder }
    }

    fn new(text: &str) -> Self {
        let mut device = Self::open(tempfile::tempdir().unwrap(), 0);
        device.configure(text);
        device.core.handle_configuration_settled(at(0));
        device
    }

    fn restarted(mut self) -> Self {
        self.core.stop(at(self.second));
        drop(self.core);
        Self::open(self.folder, self.second + 1)
    }

    fn configure(&mut self, text: &str) {
        let read = configured(text);
        let stored = serde_json::to_value(&read).unwrap();
        self.core.handle_configuration(at(self.second), read.configuration(None), stored);
    }

    /// The trigger ids of the reports that were made since the last call.
    fn fired(&mut self) -> Vec<String> {
        let now = at(self.second);
        self.core.handle_timeout(now);
        while let Some(outgoing) = self.core.poll_outgoing(now) {
            self.core.handle_verdict(now, outgoing.id, &Verdict::Accepted);
        }
        let ids = |notice| match notice {
            Notice::Created(recorded) => Some(recorded.report.trigger_ids().join(" ")),
            Notice::Discarded(_) => None,
        };
        self.core.take_notices().into_iter().filter_map(ids).collect()
    }

    /// Each report with its second, counted from now.
    fn wait(&mut self, seconds: u64) -> Vec<String> {
        let mut reports = self.fired();
        for second in 1..=seconds {
            self.second += 1;
            reports.extend(self.fired().iter().map(|ids| format!("{second}: {ids}")));
        }
        reports
    }

    /// As `lmc event` takes it.
    fn event(&mut self, line: &str) {
        let mut words = line.split(' ');
        let name = words.next().unwrap();
        let event = Event::parse(name, words.map(|word| word.split_once('=').unwrap()));
        self.core.handle_event(at(self.second), event.unwrap());
    }

    fn fix(&mut self, position: Position, speed_mps: Option<f64>) -> Vec<String> {
        self.second += 1;
        let now = at(self.second);
        self.core.handle_fix(now, Fix { speed_mps, ..Fix::new(now.system_time, position) });
        self.fired()
    }

    /// Stays for longer than any crossing takes to count.
    fn stay(&mut self, azimuth_deg: f64, metres: f64) -> Vec<String> {
        (0..620).flat_map(|_| self.fix(centre().travel(azimuth_deg, metres), None)).collect()
    }
}

fn at(second: u64) -> Now {
    let uptime = Duration::from_secs(second);
    Now::new(uptime, Timestamp::from_millis(1_800_000_000_000) + uptime)
}

fn centre() -> Position {
    coding::position(4_473_924, 93_206)
}

const NONE: [&str; 0] = [];

#[test]
fn each_event_fires_the_triggers_that_name_it() {
    let mut device = Device::new(EVERY_ELEMENT);
    device.event("radio mcc=001 mnc=01 tac=1 eci=a mbms-sai=1200 mbsfn-area=12 mbs-fsa=ab01");
    assert_eq!(device.wait(4), ["2: received logged-on"]);
    for (event, ids) in [
        ("radio eci=b", "cell cell-in cell-out"),
        ("radio nci=c0000000c", "cell nr-in"),
        ("radio nci=d", "cell nr-out"),
        ("radio tac=2", "ta ta-in ta-out 5g-ta"),
        ("radio tac=1000f", "ta 5g-ta 5g-ta-in 5g-ta-out"),
        ("radio mcc=999 mnc=123 eci=b", "cell ta plmn plmn-in plmn-out 5g-ta"),
        // The code of `ta-in`, in another network.
        ("radio tac=2", "ta 5g-ta"),
        ("radio mbms-sai=1201", "sa sa-in sa-out"),
        ("radio mbsfn-area=13", "mbsfn-in mbsfn-out mbsfn"),
        ("radio mbs-fsa=ab02", "fsa-in fsa-out fsa"),
        ("radio rat-change=lte-mbms-to-5g-mbs", "rat"),
        ("group-call", "group"),
        ("private-call", "private"),
        ("alias-on alias=sip:a@b", "alias-up"),
        ("alias-off alias=sip:a@b", "alias-down"),
    ] {
        device.event(event);
        assert_eq!(device.wait(2), [ids], "{event}");
    }
    assert_eq!(device.wait(3600), ["3598: period"]);
}

#[test]
fn the_emergency_criteria_hold_in_an_emergency_and_after_a_restart() {
    let mut device = Device::new(EVERY_ELEMENT).restarted();
    device.event("emergency-alert");
    device.event("group-call");
    assert_eq!(device.wait(20), ["emergency-alert", "20: adaptive"]);
    device.event("radio rrc=inactive");
    assert_eq!(device.wait(60), ["60: adaptive"]);
}

#[test]
fn the_arc_the_polygon_and_the_distance_are_where_the_document_puts_them() {
    let mut device = Device::new(EVERY_ELEMENT);
    device.stay(182.0, 890.0);
    assert_eq!(device.stay(268.0, 890.0), NONE);
    assert_eq!(device.stay(272.0, 890.0), ["area area-out"]);
    assert_eq!(device.stay(45.0, 200.0), ["area area-in"]);
    assert_eq!(device.stay(315.0, 200.0), ["area"]);
    assert_eq!(device.stay(315.0, 5100.0), NONE);
    assert_eq!(device.stay(315.0, 5300.0), ["distance"]);
}

#[test]
fn receipt_starts_the_minimum_interval_but_not_the_period() {
    let mut device = Device::new(sample(0));
    assert_eq!(device.wait(40), ["30: every-30s"]);
    device.configure(sample(0));
    assert_eq!(device.wait(48), ["20: every-30s"]);
    device.configure(sample(0));
    assert_eq!(device.wait(9), ["5: every-30s"]);
    device.configure(sample(0));
    device.event("emergency-alert");
    assert_eq!(device.fired(), ["emergency-alert"]);
}

fn bordered(radius_m: u32) -> Device {
    let borders = "<InnerBorderWidth>40</InnerBorderWidth><OuterBorderWidth>100</OuterBorderWidth>";
    let triggers = [("EnterSpecificAreaType", "in"), ("ExitSpecificAreaType", "out")];
    Device::new(&with_triggers(
        &triggers.map(|(name, id)| circle(name, id, radius_m, borders)).concat(),
    ))
}

#[test]
fn a_crossing_must_pass_the_border_and_its_side_outlives_a_restart() {
    let mut device = bordered(500);
    device.stay(0.0, 700.0);
    assert_eq!(device.stay(0.0, 465.0), NONE);
    assert_eq!(device.stay(0.0, 455.0), ["in"]);
    assert_eq!(device.stay(0.0, 595.0), NONE);
    let mut device = device.restarted();
    assert_eq!(device.stay(0.0, 595.0), NONE);
    assert_eq!(device.stay(0.0, 605.0), ["out"]);
}

#[test]
fn a_quick_pass_must_pass_both_borders_too() {
    // Fixes are 60 m apart, and none is 40 m deep in a circle of 60 m.
    let drive = |aside_m: f64| {
        let mut device = bordered(60);
        let reports = (-330..=330).step_by(60).flat_map(|along_m| {
            let position = centre().travel(0.0, aside_m).travel(90.0, along_m.into());
            device.fix(position, Some(60.0)).into_iter().map(move |ids| format!("{along_m}: {ids}"))
        });
        reports.collect::<Vec<_>>()
    };
    assert_eq!(drive(0.0), ["30: in", "270: out"]);
    assert_eq!(drive(25.0), NONE);
}

#[test]
fn any_area_change_watches_only_the_areas_of_its_own_criteria() {
    let mut device = Device::new(&document(&format!(
        "<Configuration>
           <TriggeringCriteria><AnyAreaChange TriggerId='any'/>{}</TriggeringCriteria>
           <EmergencyTriggeringCriteria>{}</EmergencyTriggeringCriteria>
         </Configuration>",
        circle("EnterSpecificAreaType", "wide", 900, ""),
        circle("ExitSpecificAreaType", "narrow", 300, ""),
    )));
    assert_eq!(device.core.status(at(0)).criteria, ["any", "wide"]);
    device.stay(0.0, 0.0);
    assert_eq!(device.stay(0.0, 600.0), NONE);
    assert_eq!(device.stay(0.0, 1200.0), ["any"]);
}
