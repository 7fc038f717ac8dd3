//! `alarm`: an alert has exactly one alarm from the moment that the server takes it, and nothing
//! else has one.

use std::collections::BTreeSet;

use crate::protocol::http::wire::information::Alarm;

#[derive(Default)]
pub(super) struct Alarms {
    pressed: BTreeSet<String>,
    /// Those that the server is known to have taken.
    taken: BTreeSet<String>,
}

impl Alarms {
    pub fn on_pressed(&mut self, id: String) {
        self.pressed.insert(id);
    }

    pub fn on_taken(&mut self, ids: &[String]) {
        self.taken.extend(ids.iter().filter(|id| self.pressed.contains(*id)).cloned());
    }

    /// Nobody acknowledges an alarm here, and no seed has presses enough for a flood.
    pub fn check(&self, open: &[Alarm]) -> Option<String> {
        let ids =
            Vec::from_iter(open.iter().map(|it| it.report.ext.id.clone().unwrap_or_default()));
        let wrong = self.taken.iter().chain(&ids).find_map(|id| {
            let count = ids.iter().filter(|it| *it == id).count();
            (count != usize::from(self.pressed.contains(id))).then_some((id, count))
        });
        wrong.map(|(id, count)| format!("alarm: {id} has {count} alarms"))
    }
}
