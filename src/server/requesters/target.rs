//! The part of a request that concerns one device.

use serde::{Deserialize, Serialize};

use crate::model::{HistoryFilter, Timestamp};
use crate::protocol::http::wire::information::UserLocation;
use crate::server::devices::DeviceKey;
use crate::server::store::{Cursor, Selection, Span};

#[derive(Serialize, Deserialize)]
pub(crate) struct Target {
    pub device: DeviceKey,
    /// How the requester named it, if not by a group.
    pub mc_service_id: Option<String>,
    pub alias: Option<String>,
    #[serde(flatten)]
    pub state: TargetState,
    /// The device's answer to a request for its location or status.
    pub answer: Option<Box<UserLocation>>,
    pub history: Option<Progress>,
}

impl Target {
    pub fn new(device: DeviceKey) -> Self {
        Self {
            device,
            mc_service_id: None,
            alias: None,
            state: TargetState::AwaitingDevice,
            answer: None,
            history: None,
        }
    }

    pub fn awaits_device(&self) -> bool {
        self.state == TargetState::AwaitingDevice
    }

    /// Whether it has something to tell the requester now.
    pub fn is_ready(&self) -> bool {
        match self.state {
            TargetState::AwaitingDevice => {
                self.history.as_ref().is_some_and(|p| p.cursor > Cursor::top_of(p.held_after))
            }
            TargetState::Ready => true,
            TargetState::Delivered => false,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredState", into = "StoredState")]
pub(crate) enum TargetState {
    /// History that has arrived is passed on meanwhile.
    AwaitingDevice,
    /// The server holds all that it will get.
    Ready,
    /// All of it is in notifications.
    Delivered,
}

/// A `TargetState` in store format 1.
#[derive(Serialize, Deserialize)]
struct StoredState {
    awaits_device: bool,
    is_delivered: bool,
}

impl From<StoredState> for TargetState {
    fn from(stored: StoredState) -> Self {
        match (stored.is_delivered, stored.awaits_device) {
            (true, _) => Self::Delivered,
            (false, true) => Self::AwaitingDevice,
            (false, false) => Self::Ready,
        }
    }
}

impl From<TargetState> for StoredState {
    fn from(state: TargetState) -> Self {
        Self {
            awaits_device: state == TargetState::AwaitingDevice,
            is_delivered: state == TargetState::Delivered,
        }
    }
}

/// How much history has come from the device, and how much has gone to the requester. Reports go
/// newest first, so both marks move back in time.
#[derive(Serialize, Deserialize)]
pub(crate) struct Progress {
    pub selection: Selection,
    /// All that is selected and newer than this has reached the server.
    pub held_after: Timestamp,
    /// The device has just given its status, so asking for that again would tell nothing.
    pub is_probed: bool,
    /// The reports above this have gone to the requester.
    pub cursor: Cursor,
    /// How many more reports the requester wants.
    pub wanted: Option<u64>,
}

impl Progress {
    pub fn new(filter: &HistoryFilter, selection: Selection) -> Self {
        Self {
            cursor: Cursor::top_of(selection.span.end),
            selection,
            held_after: Timestamp::MAX,
            is_probed: false,
            wanted: filter.newest,
        }
    }

    /// The missing range: the times of the selection whose reports may not all be here.
    pub fn missing(&self) -> Span {
        Span { end: self.selection.span.end.min(self.held_after), ..self.selection.span }
    }
}
