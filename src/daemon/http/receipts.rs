//! Reads from the wire which reports the server took, so that a fleet need not trust the agent.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use http::StatusCode;
use serde::Deserialize;

use super::client::AuthenticatedClient;
use crate::daemon::endpoint::Receipt;
use crate::support::exchange::{self, Call, Outcome, Request};
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::problem::Problem;
use crate::support::system::Stopwatch;

/// `None` outside a fleet, where nobody would take them.
pub(super) struct Receipts(Option<Arc<Mutex<Vec<Receipt>>>>);

/// Of an MCUELocation, only the ids. Parsing no more saves processor time.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Ids {
    ext: Ext,
    location_history_data: Vec<Ids>,
}

#[derive(Default, Deserialize)]
struct Ext {
    id: Option<String>,
}

impl Receipts {
    pub fn new(are_kept: bool) -> Self {
        Self(are_kept.then(Arc::default))
    }

    /// Makes the call, and keeps its receipt.
    pub fn watch(
        &self,
        call: Call,
        client: &mut AuthenticatedClient,
    ) -> impl Future<Output = Outcome> + use<> {
        let watch = self.0.clone().map(|kept| (kept, call.to_request(), Stopwatch::start()));
        let sending = client.send(call);
        async move {
            let outcome = sending.await;
            if let Some((kept, request, clock)) = watch {
                let receipt = receipt(&request, &outcome, clock.elapsed());
                kept.lock().unwrap_or_else(PoisonError::into_inner).extend(receipt);
            }
            outcome
        }
    }

    pub fn take(&self) -> Vec<Receipt> {
        let Some(kept) = &self.0 else { return Vec::new() };
        std::mem::take(&mut kept.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

fn receipt(request: &Request, outcome: &Outcome, took: Duration) -> Option<Receipt> {
    Some(match outcome {
        Ok(response) if response.status() == StatusCode::CREATED => {
            let body = exchange::plain_body(request.headers(), request.body(), MAX_PAGE_BYTES);
            let ids: Ids =
                body.ok().and_then(|body| serde_json::from_slice(&body).ok()).unwrap_or_default();
            let history = ids.location_history_data.into_iter().filter_map(|it| it.ext.id);
            Receipt::Accepted { live: ids.ext.id, history: history.collect(), took }
        }
        Ok(response) if response.status().is_success() => return None,
        Ok(response) => Receipt::Failed(format!("it answered {}", Problem::describe(response))),
        Err(error) => Receipt::Failed(error.to_string()),
    })
}
