//! The agent on a virtual clock, with its real store, against a scripted server that reads plain JSON.

mod alerts;
mod areas;
mod belief;
mod compression;
mod configuration;
mod fallback;
mod harness;
mod history;
mod large_store;
mod last_position;
mod late_store;
mod links;
mod poll;
mod radio;
mod refusals;
mod registration;
mod reports;
mod sleep;
mod storage;
mod triggers;

use harness::*;
use serde_json::{Value, json};

use super::Settings;
use crate::agent::LinkState;
use crate::model::Fix;
