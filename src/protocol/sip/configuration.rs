//! The configuration that the server has given, and the form in which the store keeps it.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::xml::Configured;

/// The store may have been used with TS 24.283, so the one member names the protocol.
#[derive(Serialize, Deserialize)]
struct Document {
    sip: Given,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Given {
    pub configured: Configured,
    /// The asserted identity of the latest configuration, to which reports go.
    pub sender: String,
}

impl Given {
    pub fn problems(&self) -> Vec<String> {
        [self.configured.silences(), self.configured.problems()].concat()
    }

    pub fn from_document(document: &Value) -> Result<Self, String> {
        if document.get("sip").is_none() {
            return Err("it was given over another protocol".into());
        }
        Document::deserialize(document).map(|it| it.sip).map_err(|error| error.to_string())
    }

    pub fn to_document(&self) -> Value {
        serde_json::to_value(Document { sip: self.clone() }).expect("its keys are strings")
    }
}
