//! An MC client with the agent's core inside: `cargo run --example embed`.
//!
//! The client owns the clock, the receiver and the HTTP stack. So that this runs anywhere and at
//! once, all three are stand-ins here: a counter, a synthetic drive, and [`Server`].

use std::error::Error;
use std::time::Duration;

use mcloc::http::{Request, Response, StatusCode};
use mcloc::{Agent, Call, CallError, Decoder, Emergency, Event, Now, Settings, Timestamp};
use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};

/// A GGA and an RMC sentence every two seconds.
const DRIVE: &str = include_str!("../config/demo/drive.nmea");
const EPOCH: Duration = Duration::from_secs(2);

/// CLOCK_BOOTTIME counts the time in suspend. `Instant` does not, so an old fix would seem fresh.
fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().expect("an uptime is not negative")
}

struct Client {
    agent: Agent,
    decoder: Decoder,
    started: Duration,
    /// A real client calls [`uptime`] each time. This one calls it once, and skips ahead in `sleep`.
    uptime: Duration,
    server: Server,
}

impl Client {
    fn now(&self) -> Now {
        // In a real client, `SystemTime::now().into()`. It need not be right.
        Now::new(self.uptime, Timestamp::from_millis(0))
    }

    fn on_receiver_bytes(&mut self, bytes: &[u8]) {
        self.decoder.push(self.uptime, bytes);
        self.work();
    }

    fn on_event(&mut self, event: Event) {
        println!("{:>4} s  {event:?}", (self.uptime - self.started).as_secs());
        self.agent.handle_event(self.now(), event);
        self.work();
    }

    fn on_callback(&mut self, request: &Request<Vec<u8>>) -> Response<Vec<u8>> {
        let response = self.agent.handle_callback(self.now(), request);
        self.work();
        response
    }

    /// A real client sleeps until the next input, or the earlier of these two deadlines. After a
    /// suspend, it calls `Agent::handle_wake` first.
    fn sleep(&mut self, time: Duration) {
        let end = self.uptime + time;
        while let Some(deadline) =
            self.agent.deadline().into_iter().chain(self.decoder.deadline()).min()
            && deadline < end
        {
            self.uptime = self.uptime.max(deadline);
            self.agent.handle_timeout(self.now());
            self.work();
        }
        self.uptime = end;
    }

    /// Follows every input and every timeout.
    fn work(&mut self) {
        while let Some(fix) = self.decoder.poll_fix(self.uptime) {
            self.agent.handle_fix(self.now(), fix);
        }
        while let Some(call) = self.agent.poll_call(self.now()) {
            // A real client adds its Bearer token, and lets calls run side by side.
            let outcome = self.server.answer(&call);
            self.agent.handle_outcome(self.now(), call.id, outcome);
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let mut settings = Settings::new(
        "sip:unit7@mcptt.example.org",
        "https://lms.example.org".parse()?,
        "https://unit7.example.org:8481".parse()?,
        folder.path().join("lmc.db"),
    );
    settings.ue_label = Some("Ambulance 7".into());
    let started = uptime();
    let agent = Agent::open(settings, Now::new(started, Timestamp::from_millis(0)))?;
    let mut client = Client {
        agent,
        decoder: Decoder::new(),
        started,
        uptime: started,
        server: Server::default(),
    };

    let sentences: Vec<_> = DRIVE.split_inclusive('\n').filter(|it| it.starts_with('$')).collect();
    for epoch in sentences.chunks(2).take(150) {
        client.on_receiver_bytes(epoch.concat().as_bytes());
        match (client.uptime - started).as_secs() {
            60 => client.on_event(Event::LinkDown),
            150 => client.on_event(Event::Emergency(Emergency::Alert)),
            180 => client.on_event(Event::EmergencyEnd),
            240 => client.on_event(Event::LinkUp),
            _ => {}
        }
        client.sleep(EPOCH);
    }

    let stored = client.agent.status(client.now()).stored;
    println!("{stored} reports wait on the device, and the server asks for them");
    let response = client.on_callback(&client.server.history_request()?);
    assert_eq!(response.status(), StatusCode::OK);

    let Server { live, history, .. } = client.server;
    println!("the server has {live} live reports and {history} from the outage");
    // The alert itself went unasked, as soon as the network was back.
    assert!(live > 0 && stored > 0 && history == stored + 1);
    assert_eq!(client.agent.status(client.now()).stored, 0);

    if let Some(deregistration) = client.agent.stop(client.now()) {
        client.server.answer(&deregistration)?;
    }
    Ok(())
}

/// As little of a location management server as the agent needs.
#[derive(Default)]
struct Server {
    registration: Value,
    live: u64,
    history: u64,
}

impl Server {
    fn answer(&mut self, call: &Call) -> Result<Response<Vec<u8>>, CallError> {
        let message: Value = serde_json::from_slice(&call.body).unwrap_or_default();
        let response = Response::builder().header("Content-Type", "application/json");
        let (response, body) = match call.url.path().trim_start_matches("/lms-reporting/v1") {
            "/registrations" => {
                self.registration = message.clone();
                (response.status(201).header("Location", format!("{}/1", call.url)), message)
            }
            "/registrations/1" => (response.status(200), message),
            "/configurations" => {
                let periodic = json!({ "triggerId": "every-10s", "periodicReport": 10 });
                (
                    response.status(200),
                    json!({ "triggeringCriteria": { "periodicReport": periodic } }),
                )
            }
            "/locationreports" => {
                self.live += u64::from(message["ext"]["id"].is_string());
                self.history +=
                    message["locationHistoryData"].as_array().map_or(0, Vec::len) as u64;
                (response.status(201), json!({}))
            }
            _ => (response.status(404), json!({})),
        };
        response.body(body.to_string().into()).map_err(|error| CallError::Failed(error.to_string()))
    }

    fn history_request(&self) -> Result<Request<Vec<u8>>, mcloc::http::Error> {
        let uri = self.registration["locationRequestUri"].as_str().unwrap_or_default();
        Request::post(uri).body(json!({ "requestLocationHistory": {} }).to_string().into())
    }
}
