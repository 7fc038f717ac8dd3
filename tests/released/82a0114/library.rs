//! Every public item of the library. Most of this is checked by compiling it.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use mcloc::http::{HeaderMap, Method, Request, Response};
use mcloc::url::Url;
use mcloc::{
    Agent, Call, CallError, CallId, Decoder, Emergency, Event, EventError, Fix, LinkState, Losses,
    Now, OpenError, Position, RadioUpdate, Settings, Status, Timestamp,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

type Outcome = Result<Response<Vec<u8>>, CallError>;
type Callback = Request<Vec<u8>>;

const _: fn(Settings, Now) -> Result<Agent, OpenError> = Agent::open;
const _: fn(&mut Agent, Now, Fix) = Agent::handle_fix;
const _: fn(&mut Agent, Now, Event) = Agent::handle_event;
const _: fn(&mut Agent, Now, CallId, Outcome) = Agent::handle_outcome;
const _: fn(&mut Agent, Now, &Callback) -> Response<Vec<u8>> = Agent::handle_callback;
const _: fn(&mut Agent, Now) = Agent::handle_timeout;
const _: fn(&mut Agent, Url) = Agent::handle_new_address;
const _: fn(&mut Agent, Now) -> Option<Call> = Agent::poll_call;
const _: fn(&mut Agent, Now) -> Option<Call> = Agent::stop;
const _: fn(&Agent) -> Option<Duration> = Agent::deadline;
const _: fn(&Agent, Now) -> Status = Agent::status;
const _: fn(&str, Url, Url, PathBuf) -> Settings = Settings::new;
const _: fn(Duration, Timestamp) -> Now = Now::new;
const _: fn(&Losses) -> u64 = Losses::total;
const _: fn() -> Decoder = Decoder::new;
const _: fn(&mut Decoder, Timestamp) = Decoder::set_clock;
const _: fn(&mut Decoder, Duration, &[u8]) = Decoder::push;
const _: fn(&mut Decoder, Duration) -> Option<Fix> = Decoder::poll_fix;
const _: fn(&Decoder) -> Option<Duration> = Decoder::deadline;
const _: fn(Timestamp, Position) -> Fix = Fix::new;
const _: fn(f64, f64) -> Option<Position> = Position::new;
const _: [fn(Position) -> f64; 2] = [Position::lat, Position::lon];
const _: i64 = Timestamp::from_millis(0).millis();
const _: fn(Timestamp, Duration) -> Timestamp = |time, span| time + span - span;
const _: fn(RadioUpdate) -> Event = Event::Radio;
const _: fn(Emergency) -> Event = Event::Emergency;
const _: [fn(String) -> Event; 2] = [Event::AliasOn, Event::AliasOff];
const _: [Event; 3] = [Event::EmergencyEnd, Event::GroupCall, Event::PrivateCall];
const _: [Event; 2] = [Event::LinkDown, Event::LinkUp];
const _: [Event; 2] = [Event::ModemRegistered, Event::ModemUnregistered];
const _: [Emergency; 2] = [Emergency::Alert, Emergency::ImminentPeril];
const _: [Emergency; 2] = [Emergency::GroupCall, Emergency::PrivateCall];
const _: fn(String) -> [CallError; 2] = |why| [CallError::Timeout, CallError::Failed(why)];
// A match on this one needs no wildcard.
const _: fn(LinkState) = |(LinkState::OnNetwork | LinkState::OffNetwork)| ();

fields!(Settings {
    mc_service_ids: Vec<String>, groups: Vec<String>, ue_label: Option<String>, api_root: Url,
    callback_root: Url, store: PathBuf, max_reports: u64, max_page_reports: usize,
    max_fix_age: Duration, timeout: Duration, retry_max: Duration, extensions: bool,
});
fields!(Status {
    link: LinkState, reason: Option<String>, stored: u64, losses: Losses, emergency: bool,
    problems: Vec<String>,
});
fields!(Losses { store_full: u64, history_off: u64, disk_failed: u64, store_damaged: u64 });
fields!(Call {
    id: CallId, method: Method, url: Url, headers: HeaderMap, body: Vec<u8>, timeout: Duration,
    follows_redirects: bool,
});
fields!(Fix {
    time: Timestamp, position: Position, alt_msl_m: Option<f64>, alt_hae_m: Option<f64>,
    speed_mps: Option<f64>, bearing_deg: Option<f64>, accuracy_m: Option<f64>,
    vertical_accuracy_m: Option<f64>, dead_reckoning: bool,
});

implements!(Agent: Send);
implements!(Settings, Call: Send + Sync);
implements!(Decoder: Debug + Default + Send + Sync);
implements!(Now: Debug + Copy + Send + Sync);
implements!(Event, RadioUpdate, Status: Debug + Clone + PartialEq + Send + Sync);
implements!(Fix, Position: Debug + Copy + PartialEq + Send + Sync);
implements!(CallId, Emergency, LinkState, Losses, Timestamp: Debug + Copy + Eq + Send + Sync);
implements!(CallId, Timestamp: Ord + Hash);
implements!(Emergency: Hash);
implements!(Losses, RadioUpdate: Default);
implements!(Losses, Timestamp: Display);
implements!(Timestamp: From<SystemTime> + FromStr<Err = String>);
implements!(LinkState, Losses, Position, Status, Timestamp: Serialize + DeserializeOwned);
implements!(CallError, EventError, OpenError: Error + Send + Sync + 'static);
implements!(CallError, EventError: Clone + Eq);

#[test]
fn an_event_is_parsed_from_its_name_and_keys() {
    let event: Result<Event, EventError> = Event::parse("alias-on", [("alias", "sip:a@b")]);
    assert_eq!(event, Ok(Event::AliasOn("sip:a@b".into())));
}

#[test]
fn values_keep_their_json() {
    let position = Position::new(48.5, 11.25).unwrap();
    let values = (Timestamp::from_millis(1), LinkState::OnNetwork, position);
    let expected = r#"["1970-01-01T00:00:00.001Z","on-network",{"lon":11.25,"lat":48.5}]"#;
    assert_eq!(serde_json::to_string(&values).unwrap(), expected);
}
