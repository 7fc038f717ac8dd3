//! What the agent has been told of the modem, so that only changes become events.

use std::collections::VecDeque;

use crate::model::{Event, Plmn, RadioUpdate, Technology};

#[derive(Debug, Default)]
pub(super) struct Reported {
    is_registered: Option<bool>,
    radio: Option<RadioUpdate>,
    events: VecDeque<Event>,
}

impl Reported {
    pub fn set_registered(&mut self, is_registered: bool) {
        if self.is_registered.replace(is_registered) == Some(is_registered) {
            return;
        }
        if is_registered {
            self.events.push_back(Event::ModemRegistered);
        } else {
            // The agent drops the cell at this, and must be told it again even if it is the same.
            self.radio = None;
            self.events.push_back(Event::ModemUnregistered);
        }
    }

    /// Network, tracking area and cell go in one update, so no cell is seen in the wrong network.
    pub fn set_location(&mut self, plmn: Plmn, tac: Option<u32>, serving: Vec<(Technology, u64)>) {
        let (plmn, has_no_cell) = (Some(plmn), serving.is_empty());
        let update = RadioUpdate { plmn, tac, serving, has_no_cell, ..RadioUpdate::default() };
        if self.radio.as_ref() != Some(&update) {
            self.radio = Some(update.clone());
            self.events.push_back(Event::Radio(update));
        }
    }

    /// The cell is no longer known. That says nothing of the network.
    pub fn forget_cell(&mut self) {
        if self.radio.take_if(|radio| !radio.has_no_cell).is_some() {
            self.events.push_back(Event::Radio(RadioUpdate::no_cell()));
        }
    }

    pub fn cells(&self) -> &[(Technology, u64)] {
        self.radio.as_ref().map_or(&[], |radio| &radio.serving)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }
}
