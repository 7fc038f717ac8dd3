//! The core on a virtual clock, with its real store, against a scripted server that reads plain JSON.

mod bench;
mod configuration;
mod history;
mod links;
mod radio;
mod registration;
mod reports;
mod storage;
mod triggers;

use bench::*;
use serde_json::{Value, json};

use super::{LinkState, Settings};
use crate::model::Fix;
