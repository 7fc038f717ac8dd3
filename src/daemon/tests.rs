//! The driver with two destinations, on real sockets and stores. The first one's server hangs.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::LOCATION;
use http::request::Parts;
use http::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::config::Config;
use super::destination::Destination;
use super::driver::Driver;
use super::listener::{LIMITS, listen};
use super::metrics;
use super::snapshot::Snapshot;
use crate::agent::AlertState;
use crate::input::nmea::Epoch;
use crate::input::source::Reading;
use crate::model::{Emergency, Event, Fix, Position, Timestamp};
use crate::support::exchange::{self, Request, Response};
use crate::support::file::TextFile;
use crate::support::net::Handler;
use crate::support::problem::Problem;
use crate::support::system;

const FIXES: u64 = 20;

/// What both servers were sent, in order of arrival, as in `healthy DELETE`.
type Arrivals = Arc<Mutex<Vec<String>>>;

/// The server named `hung` takes the registration, and never answers again.
struct Server {
    name: &'static str,
    arrivals: Arrivals,
}

impl Handler for Server {
    fn admit(&self, _: &Parts) -> Result<(), Problem> {
        Ok(())
    }

    async fn respond(&self, _: IpAddr, request: Request) -> Response {
        let body = exchange::plain_body(request.headers(), request.body(), 1 << 20).unwrap();
        let text = String::from_utf8_lossy(&body).into_owned();
        self.arrivals.lock().unwrap().push(format!("{} {} {text}", self.name, request.method()));
        let is_registration = request.uri().path().ends_with("/registrations");
        if self.name == "hung" && !is_registration {
            std::future::pending::<()>().await;
        }
        let every_fix =
            json!({ "triggeringCriteria": { "travelledDistance": { "travelledDistance": 5 } } });
        let (status, body) = match *request.method() {
            Method::GET => (StatusCode::OK, every_fix.to_string()),
            Method::DELETE => (StatusCode::NO_CONTENT, String::new()),
            _ => (StatusCode::CREATED, text),
        };
        let response = http::Response::builder().status(status);
        let response = response.header(LOCATION, "/lms-reporting/v1/registrations/1");
        response.header("content-type", "application/json").body(body.into()).unwrap()
    }
}

fn destination(name: &'static str, folder: &Path, arrivals: &Arrivals) -> Box<dyn Destination> {
    let listener = listen((Ipv4Addr::LOCALHOST, 0).into(), None).unwrap();
    let address = listener.address().unwrap();
    tokio::spawn(listener.serve(LIMITS, Server { name, arrivals: arrivals.clone() }));
    std::fs::write(folder.join("token"), "secret").unwrap();
    let text = format!(
        "identity.mc-service-ids = ['sip:unit7@mcptt.example.org']
        gnss.source = '-'
        store.path = '{name}.db'
        server = {{ api-root = 'http://{address}', token-file = 'token', timeout = '1h' }}"
    );
    let config = Config::read(&TextFile { path: folder.join("lmc.toml"), text });
    config.unwrap().destinations.remove(0)
}

/// A drive north at 11 m/s, with a fix a second.
fn epoch(start: Timestamp, second: u64) -> Reading {
    let offset = Duration::from_secs(second);
    let position = Position::new(47.0 + second as f64 * 1e-4, 11.0).unwrap();
    let fix = Some(Fix::new(start + offset, position));
    Reading::Log(Epoch { offset, time: Some(start + offset), fix })
}

async fn until<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let found = async {
        loop {
            match look().await {
                Some(found) => return found,
                None => sleep(Duration::from_millis(10)).await,
            }
        }
    };
    timeout(Duration::from_secs(60), found).await.expect(what)
}

fn second(snapshot: &Snapshot) -> Snapshot {
    snapshot.further_destinations().next().unwrap().1
}

#[tokio::test]
async fn a_server_that_hangs_holds_up_no_other_from_the_start_to_the_stop() {
    let (folder, arrivals) = (tempfile::tempdir().unwrap(), Arrivals::default());
    let destinations = ["hung", "healthy"].map(|name| destination(name, folder.path(), &arrivals));
    let driver = Driver::start(destinations.into()).unwrap();
    let (agent, (receiver, readings)) = (driver.handle(), mpsc::channel(FIXES as usize));
    let start = system::time() - Duration::from_secs(FIXES);
    (0..FIXES).for_each(|second| receiver.try_send(epoch(start, second)).unwrap());
    let arrival = |server_and_method: &str, text: &str| {
        let arrivals = arrivals.lock().unwrap();
        arrivals.iter().position(|it| it.starts_with(server_and_method) && it.contains(text))
    };

    let story = async {
        let snapshot = until("the healthy server has the whole log", async || {
            let snapshot = agent.snapshot().await?;
            let healthy = second(&snapshot).agent;
            let has_all = healthy.fixes == FIXES && healthy.delivered_live >= FIXES - 1;
            has_all.then_some(snapshot)
        });
        // The other core is still held at the first fix, for its configuration.
        assert_eq!(snapshot.await.agent.fixes, 1);

        let taken = agent.tell(Event::Emergency(Emergency::Alert)).await.unwrap();
        assert!(taken.is_reported);
        for server in ["healthy POST", "hung POST"] {
            until(server, async || arrival(server, "emergency-alert")).await;
        }
        // One acknowledgement is enough.
        until("the alert's acknowledgement", async || {
            let progress = agent.follow_alert(taken.alert_ids.clone()).await?;
            (progress.state == AlertState::Acknowledged).then_some(())
        })
        .await;
        let snapshot = agent.snapshot().await.unwrap();
        assert_eq!((snapshot.agent.alerts_waiting, second(&snapshot).agent.alerts_waiting), (1, 0));
        until("the held core gets every fix too", async || {
            agent.snapshot().await.filter(|it| it.agent.fixes == FIXES)
        })
        .await;
    };
    let last = driver.run(readings, f64::INFINITY, story).await;

    // The hung server's turn comes only after a wait for its acknowledgements.
    let [healthy, hung] = ["healthy DELETE", "hung DELETE"].map(|it| arrival(it, "").expect(it));
    assert!(healthy < hung);
    assert_eq!((last.agent.stored, second(&last).agent.stored), (1, 0));

    let printed: Value = json!(last);
    assert_eq!((&printed["stored"], &printed["server"]["stored"]), (&json!(1), &json!(0)));
    let metrics = metrics::render(&serde_json::from_value(printed).unwrap());
    for lines in [
        "gauge\nlmc_stored_reports 1\nlmc_stored_reports{destination=\"server\"} 0\n#",
        "\nlmc_delivered_reports_total{destination=\"server\",as=\"history\"} 0\n",
    ] {
        assert!(metrics.contains(lines), "{metrics}");
    }
}
