//! LMCRegistration.

use serde::{Deserialize, Serialize};

use crate::model::Timestamp;

/// Has no `Debug`, because the callback URIs hold a secret.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registration {
    #[serde(rename = "mclocClientID")]
    pub client_id: String,
    #[serde(rename = "expTime")]
    pub expires: Timestamp,
    #[serde(rename = "locationConfigUri")]
    pub configuration_uri: String,
    #[serde(rename = "locationRequestUri")]
    pub request_uri: String,
}

/// All that a device needs from the server's answer.
#[derive(Deserialize)]
pub(crate) struct Granted {
    #[serde(rename = "expTime")]
    pub expires: Timestamp,
}
