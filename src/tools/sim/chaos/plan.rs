//! All that happens in one simulation, drawn from its seed.

use std::num::NonZero;
use std::time::Duration;

use fastrand::Rng;
use http::StatusCode;
use serde_json::{Value, json};

use crate::input::nmea::NOT_BEFORE;
use crate::model::{Emergency, Event, Fix, Position, Timestamp};
use crate::tools::sim::network::Quality;
use crate::tools::sim::scenario::{Action, AgentTable, Setup};
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

const HOME: (f64, f64) = (47.0, 11.0);
/// The agent passes on a step in time of this size at once.
const AHEAD: Duration = Duration::from_secs(300);

pub(super) enum Step {
    Fix(Fix),
    Act(Action),
    Link(Quality),
}

pub(super) struct Plan {
    pub setup: Setup,
    pub start: Timestamp,
    pub steps: Vec<(Duration, Step)>,
    /// Whether the server will leave reports on the device unless it is made to ask for them.
    pub needs_asking: bool,
}

struct Generator {
    rng: Rng,
    length_ms: u64,
    steps: Vec<(Duration, Step)>,
    /// Whether anything was asked or cancelled that may leave reports on the device.
    has_meddled: bool,
}

impl Plan {
    pub fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut generator = Generator {
            length_ms: rng.u64(60_000..240_000),
            rng,
            steps: Vec::new(),
            has_meddled: false,
        };
        let setup = generator.setup(seed);
        generator.drive();
        // Some seeds have a sound link, so that only the server's faults can excuse anything.
        let (link_faults, server_faults) =
            generator.one_of([(1..6, 0..1), (1..4, 1..4), (0..2, 1..5)].each_ref()).clone();
        for _ in 0..generator.rng.u8(link_faults) {
            generator.link_fault();
        }
        for _ in 0..generator.rng.u8(server_faults) {
            generator.server_fault();
        }
        for _ in 0..generator.rng.u8(0..8) {
            generator.event();
        }
        // Some links stay very slow while the backlog drains.
        let calm =
            Quality { kbit_per_s: generator.one_of([2.0, 64.0, 1000.0]), ..Quality::default() };
        let end = ms(generator.length_ms);
        generator.steps.retain(|(at, _)| *at < end);
        generator.steps.sort_by_key(|(at, _)| *at);
        generator.steps.push((end, Step::Link(calm)));
        generator.at(end, Action::ServerAccepts(CallKind::GROUPS[0].1));
        let needs_asking = generator.has_meddled || !setup.fetch_history;
        Self { setup, start: NOT_BEFORE, steps: generator.steps, needs_asking }
    }

    /// Adds short emergencies that begin just after a fix, and a few fixes that are dated ahead.
    pub fn add_emergencies_and_wrong_times(&mut self) {
        let mut rng = Rng::with_seed(!self.setup.seed);
        let end = self.steps.last().map_or(Duration::ZERO, |(at, _)| *at);
        let (mut added, mut wrong) = (Vec::new(), 0_u8);
        for (at, step) in &mut self.steps {
            let Step::Fix(fix) = step else { continue };
            wrong = if rng.u8(..80) == 0 { 3 } else { wrong.saturating_sub(1) };
            if wrong > 0 {
                fix.time = fix.time + AHEAD;
            }
            if rng.u8(..40) == 0 {
                let pressed = *at + ms(rng.u64(..2) * rng.u64(..900));
                added.push((pressed, Event::Emergency(Emergency::Alert)));
                added.push((pressed + ms(rng.u64(..20_000)), Event::EmergencyEnd));
            }
        }
        added.retain(|(at, _)| *at < end);
        self.steps
            .extend(added.into_iter().map(|(at, event)| (at, Step::Act(Action::Tell(event)))));
        self.steps.sort_by_key(|(at, _)| *at);
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(super) fn ask(request: Value) -> Action {
    Action::Ask(serde_json::from_value(request).unwrap())
}

impl Generator {
    fn one_in(&mut self, sides: u32) -> bool {
        self.rng.u32(..sides) == 0
    }

    fn one_of<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.rng.usize(..N)]
    }

    /// Often a whole second, so that fixes, events and timers fall together.
    fn moment(&mut self) -> Duration {
        let at = self.rng.u64(..self.length_ms);
        ms(if self.rng.bool() { at / 1000 * 1000 } else { at })
    }

    fn at(&mut self, at: Duration, action: Action) {
        self.steps.push((at, Step::Act(action)));
    }

    fn setup(&mut self, seed: u64) -> Setup {
        let max_reports = self.one_in(6).then(|| self.rng.u64(1..40)).and_then(NonZero::new);
        Setup {
            reporting: self.configuration().into(),
            fetch_history: !self.one_in(3),
            seed,
            is_behind_nat: seed % 2 == 1,
            quality: Quality {
                round_trip: ms(self.rng.u64(10..900)),
                kbit_per_s: self.one_of([16.0, 64.0, 1000.0]),
                ..Quality::default()
            },
            agent: AgentTable {
                max_reports,
                max_page_reports: NonZero::new(self.one_of([1, 3, 8, 25, 2000])),
                ..AgentTable::default()
            },
        }
    }

    fn criteria(&mut self, name: &str) -> Value {
        let circle = json!({ "geoAreas": [{
            "shape": "POINT_UNCERTAINTY_CIRCLE", "point": { "lat": HOME.0, "lon": HOME.1 }, "uncertainty": self.rng.u32(50..400),
        }]});
        let id = |kind| format!("{name}-{kind}");
        let families = [
            (
                "periodicReport",
                json!({ "triggerId": id("period"), "periodicReport": self.one_of([1, 2, 5, 20]) }),
            ),
            (
                "travelledDistance",
                json!({ "triggerId": id("distance"), "travelledDistance": self.rng.u32(10..300) }),
            ),
            (
                "adaptiveTrigger",
                json!({ "triggerId": id("adaptive"), "minPeriod": 2, "minDistance": 60, "persistencePeriod": 2, "additionalTime": 9 }),
            ),
            (
                "geographicalAreaChange",
                json!({ "enterSpecifcArea": circle, "exitSpecifcArea": circle }),
            ),
            ("cellChange", json!({ "anyCellChange": { "triggerId": id("cell") } })),
            (
                "signallingEvent",
                json!({ "groupCallNonEmergency": { "triggerId": id("call") }, "initialLogOn": {} }),
            ),
        ];
        families.into_iter().filter(|_| self.rng.bool()).collect()
    }

    fn configuration(&mut self) -> Value {
        let mut configuration = json!({ "ext": {} });
        if !self.one_in(12) {
            configuration["triggeringCriteria"] = self.criteria("normal");
        }
        if self.one_in(3) {
            configuration["emergencyTriggeringCriteria"] = self.criteria("emergency");
        }
        if self.one_in(3) {
            configuration["nonEmergencyLocationInformation"] =
                json!({ "coordinate": true, "minimumIntervalLength": self.rng.u32(0..12) });
        }
        if self.rng.bool() {
            configuration["ext"]["offNetworkTriggeringCriteria"] = self.criteria("off");
        }
        if self.one_in(4) {
            configuration["ext"]["historyUpload"] = json!("AUTOMATIC");
        }
        if self.one_in(15) {
            configuration["historyReporting"] = json!(false);
        }
        configuration
    }

    /// A random walk, with tunnels, and a receiver whose clock sometimes jumps back.
    fn drive(&mut self) {
        let ((mut lat, mut lon), mut heading, mut clock_error) = (HOME, 0.0_f64, Duration::ZERO);
        let mut at = ms(self.one_of([0, 0, 30_000]));
        while at < ms(self.length_ms) {
            heading += self.rng.f64() - 0.45;
            (lat, lon) = (lat + 1.5e-4 * heading.cos(), lon + 2e-4 * heading.sin());
            if self.one_in(400) {
                clock_error += ms(20_000);
            }
            let mut fix = Fix::new(NOT_BEFORE + at - clock_error, Position::new(lat, lon).unwrap());
            (fix.speed_mps, fix.bearing_deg, fix.alt_hae_m) =
                (Some(16.0), Some(heading.to_degrees()), Some(600.0 + self.rng.f64()));
            self.steps.push((at, Step::Fix(fix)));
            at += ms(if self.one_in(60) { 25_000 } else { 1000 });
        }
    }

    /// Any kind of call gets any wrong answer, for a moment or for the rest of the drive.
    fn server_fault(&mut self) {
        let groups = CallKind::GROUPS.map(|(_, kinds)| kinds);
        let kinds = match self.rng.u8(..4) {
            0 => self.one_of([&[CallKind::Renewal][..], &[CallKind::Live], &[CallKind::History]]),
            _ => self.one_of(groups),
        };
        let body = self.one_of(["", "<html>Welcome</html>", r#"{"error":"maintenance"}"#, "[1, 2"]);
        let answer = match self.rng.u8(..10) {
            0 => WrongAnswer::Close,
            1 => WrongAnswer::CloseIdle,
            2 => WrongAnswer::Body(body),
            _ => {
                let usual =
                    self.one_of([200, 204, 302, 400, 401, 403, 404, 413, 415, 422, 429, 500, 503]);
                // A 201 to a report that the server drops would be a lie that no agent can see through.
                let code = if self.one_in(5) { self.rng.u16(202..600) } else { usual };
                let retry_after = Duration::from_secs(self.one_of([0, 2, 20, 400]));
                WrongAnswer::Status {
                    status: StatusCode::from_u16(code).unwrap(),
                    retry_after: self.rng.bool().then_some(retry_after),
                    body: self.rng.bool().then_some(body),
                }
            }
        };
        let from = self.moment();
        let length = ms(self.rng.u64(1..=self.length_ms)) / self.one_of([1, 1, 10, 100]);
        self.at(from, Action::ServerRefuses(ServerFault { kinds, answer }));
        if !self.one_in(3) {
            self.at(from + length, Action::ServerAccepts(kinds));
        }
        // A refusal shows most with an alert, and with a return to the network.
        let at = from + length.mul_f64(self.rng.f64());
        if self.one_in(3) {
            self.alert(at);
        }
        if self.one_in(3) {
            let to = at + ms(self.rng.u64(1..20_000));
            self.outage(at, to, false);
        }
    }

    fn alert(&mut self, at: Duration) {
        let emergency = self.one_of(Emergency::ALL);
        self.at(at, Action::Tell(Event::Emergency(emergency)));
    }

    fn link_fault(&mut self) {
        let (from, healthy) = (self.moment(), Quality::default());
        let to = from + ms(self.rng.u64(1..120_000));
        let quality = match self.rng.u8(..10) {
            0..=2 => return self.outage(from, to, false),
            3 => return self.outage(from, to, true),
            4 => {
                let beat = ms(self.rng.u64(100..3000));
                let is_silent = self.rng.bool();
                return (0..8).for_each(|n| {
                    self.outage(from + beat * 2 * n, from + beat * (2 * n + 1), is_silent)
                });
            }
            5 => {
                // The edge of coverage is where the button matters most.
                let at = from + (to - from).mul_f64(self.rng.f64());
                self.alert(at);
                Quality { request_loss: 0.3, answer_loss: 0.3, ..healthy }
            }
            6 => Quality { answer_loss: 1.0, ..healthy },
            7 => Quality { jitter: ms(self.one_of([2000, 12_000])), ..healthy },
            8 => Quality { duplication: 0.5, jitter: ms(3000), ..healthy },
            _ => Quality { kbit_per_s: 2.0, ..healthy },
        };
        self.steps.extend([(from, Step::Link(quality)), (to, Step::Link(healthy))]);
    }

    fn outage(&mut self, from: Duration, to: Duration, is_silent: bool) {
        self.at(from, if is_silent { Action::Blackhole } else { Action::Tell(Event::LinkDown) });
        self.at(to, if is_silent { Action::Restore } else { Action::Tell(Event::LinkUp) });
        if self.one_in(5) {
            let at = from + (to + ms(3000) - from).mul_f64(self.rng.f64());
            self.alert(at);
        }
        // Requests and cancels matter most while there is a backlog to hand over.
        if self.one_in(3) {
            let at = to + ms(self.rng.u64(..4000));
            self.request(at);
        }
        if self.one_in(2) {
            let at = to + ms(self.rng.u64(500..4000));
            self.cancel(at);
        }
    }

    fn event(&mut self) {
        let at = self.moment();
        let action = match self.rng.u8(..14) {
            0 | 1 => return self.alert(at),
            2 => Action::Tell(Event::EmergencyEnd),
            3 => Action::Tell(Event::GroupCall),
            4 | 5 => {
                let cell = [
                    ("mcc", "001"),
                    ("mnc", "01"),
                    ("eci", self.one_of(["a", "b", "c"])),
                    ("neighbour-nci", "d,e"),
                ];
                Action::Tell(Event::parse("radio", cell).unwrap())
            }
            6 => Action::Restart,
            7 => Action::PowerCut,
            8 => Action::RestartServer,
            9 => ask(json!({ "requestId": format!("where-{}", self.steps.len()) })),
            10 => ask(json!({ "requestHistoryStatus": true })),
            11 => return self.request(at),
            12 => return self.cancel(at),
            _ => {
                let mut configuration = self.configuration();
                configuration["configScope"] = json!(self.one_of(["FULL", "UPDATE"]));
                Action::Configure(configuration.into())
            }
        };
        self.at(at, action);
    }

    fn request(&mut self, at: Duration) {
        let mut times = [NOT_BEFORE + self.moment(), NOT_BEFORE + self.moment()];
        times.sort();
        let filters = [
            ("numberOfReports", json!(self.rng.u32(1..30))),
            ("startTime", json!(times[0])),
            ("endTime", json!(times[1])),
            ("minimumIntervalLength", json!(self.rng.u32(1..3))),
            (
                "triggerCriteria",
                json!({ "periodicReport": { "triggerId": self.one_of(["off-period", "normal-period"]) } }),
            ),
        ];
        let filter: Value = filters.into_iter().filter(|_| self.one_in(4)).collect();
        let trigger_ids =
            if self.one_in(6) { vec!["off-distance", "emergency-alert"] } else { vec![] };
        let id = format!("history-{}", self.steps.len());
        self.has_meddled = true;
        self.at(at, ask(json!({ "requestId": id, "requestLocationHistory": filter, "ext": { "triggerIds": trigger_ids } })));
    }

    fn cancel(&mut self, at: Duration) {
        let plain = json!({ "requestLocationHistory": { "numberOfReports": 0 } });
        let request =
            if self.one_in(3) { plain } else { json!({ "ext": { "cancelHistory": true } }) };
        self.has_meddled = true;
        self.at(at, ask(request));
    }
}
