//! The configurations that the agent may have. It ignores a fetch that has been overtaken, so from
//! outside there can be more than one.

use serde_json::Value;

use crate::tools::sim::message::{Content, Message};

#[derive(Default)]
pub(super) struct Configurations {
    pub possible: Vec<Value>,
    has_forbidden_storing: bool,
    /// The latest registration's body. After a restart, a push to an older URI gets a 404.
    registration: String,
}

impl Configurations {
    pub fn may_be_cancelled(&self) -> bool {
        let on_network = [
            "triggeringCriteria",
            "emergencyTriggeringCriteria",
            "nonEmergencyLocationInformation",
        ];
        self.possible.iter().any(|it| on_network.iter().all(|member| it[member].is_null()))
    }

    pub fn has_forbidden_storing(&self) -> bool {
        self.has_forbidden_storing
    }

    pub fn on_registration(&mut self, message: &Message) {
        self.registration = String::from_utf8_lossy(&message.body()).into();
    }

    /// Says whether it may have changed anything.
    pub fn on_arrival(&mut self, message: &Message) -> bool {
        let configuration: Value = serde_json::from_slice(&message.body()).unwrap_or_default();
        let is_refusal = message.status().is_some_and(|status| status != 200);
        let is_noise = ["error", "detail"].iter().any(|member| !configuration[member].is_null());
        let is_misaddressed = matches!(&message.content, Content::Request(push) if !self.registration.contains(push.uri().path()));
        if is_misaddressed || is_refusal || is_noise || !configuration.is_object() {
            return false;
        }
        assert_ne!(configuration["configScope"], "UPDATE", "the server sends whole configurations");
        self.has_forbidden_storing |= configuration["historyReporting"] == false;
        if message.is_call() {
            self.possible.clear();
        }
        let is_new = !self.possible.contains(&configuration);
        if is_new {
            self.possible.push(configuration);
        }
        is_new
    }
}
