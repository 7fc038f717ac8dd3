//! An extension: `GET /identity` tells whose token a caller has, and changes nothing.

use serde::{Deserialize, Serialize};

/// The query names each id that the caller would put into its reports.
pub(crate) const CLAIMED_ID: &str = "mcServiceId";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Identity {
    /// The ids of the token's user.
    pub mc_service_ids: Vec<String>,
    /// Whether the server takes reports with the claimed ids. A refusal is no 403, as a gateway
    /// may give that to any path that it does not know.
    pub may_report: bool,
}
