//! The public items that this release added. Most of this is checked by compiling it.

use std::error::Error;
use std::fmt::Debug;
use std::str::FromStr;
use std::time::Duration;

use mcloc::{Agent, Call, CallError, Fallback, FallbackError, Fix, FixType, Now, Settings};

const _: fn(&mut Agent, Now) = Agent::handle_wake;
const _: CallError = CallError::Closed;
const _: [FixType; 3] = [FixType::TwoD, FixType::ThreeD, FixType::Differential];
const _: [FixType; 2] = [FixType::RtkFloat, FixType::RtkFixed];

fields!(Settings { sync_within: Duration, fallback: Option<Fallback> });
fields!(Call { needs_new_connection: bool });
fields!(Fix {
    simulated: bool, manual: bool, satellites_used: Option<u8>, fix_type: Option<FixType>,
    hdop: Option<f64>,
});

implements!(Call: Clone);
implements!(Fallback: Debug + Clone + FromStr<Err = FallbackError> + Send + Sync);
implements!(FallbackError: Error + Send + Sync + 'static);
implements!(FixType: Debug + Copy + Eq + Send + Sync);

#[test]
fn the_root_that_means_no_callbacks_keeps_its_value() {
    assert_eq!(Settings::NO_CALLBACKS, "https://no-callbacks.invalid");
}

#[test]
fn a_fallback_is_parsed_from_its_json() {
    include_str!("../82a0114/fixtures/config/reporting.json").parse::<Fallback>().unwrap();
    assert!("[]".parse::<Fallback>().is_err());
}
