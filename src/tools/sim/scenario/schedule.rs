//! When each event of a scenario happens, and how outages that overlap add up.

use std::time::Duration;

use super::action::{Action, Scheduled};
use crate::model::Event;

/// The two ways in which the link fails.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum OutageKind {
    /// The agent is told.
    Drop,
    /// Nobody is told.
    Blackhole,
}

/// An event, with the outages that are over once it has happened.
type Step = (Scheduled, Vec<OutageKind>);

#[derive(Default)]
pub(crate) struct Schedule {
    steps: Vec<Step>,
}

impl OutageKind {
    fn begun_by(action: &Action) -> Option<Self> {
        match action {
            Action::Tell(Event::LinkDown) => Some(Self::Drop),
            Action::Blackhole => Some(Self::Blackhole),
            _ => None,
        }
    }

    fn ended_by(action: &Action) -> Option<Self> {
        match action {
            Action::Tell(Event::LinkUp) => Some(Self::Drop),
            Action::Restore => Some(Self::Blackhole),
            _ => None,
        }
    }
}

impl Scheduled {
    /// Of the link, or of the server.
    pub fn begins_outage(&self) -> bool {
        OutageKind::begun_by(&self.action).is_some()
            || matches!(self.action, Action::ServerRefuses(_))
    }
}

impl Schedule {
    /// Pairs the events that begin and end outages as brackets are paired, like with like where
    /// there is a choice. An outage that is left over lasts until the link is next mended.
    pub(super) fn new(mut events: Vec<Scheduled>) -> Self {
        events.sort_by_key(|event| event.at);
        let mut steps: Vec<Step> = events.into_iter().map(|event| (event, Vec::new())).collect();
        let mut open = Vec::new();
        for (index, (event, ends)) in steps.iter_mut().enumerate() {
            open.extend(OutageKind::begun_by(&event.action).map(|kind| (index, kind)));
            if let Some(kind) = OutageKind::ended_by(&event.action) {
                let alike = open.iter().rposition(|(_, open)| *open == kind);
                ends.extend(alike.or(open.len().checked_sub(1)).map(|place| open.remove(place).1));
            }
        }
        for (index, kind) in open {
            let mends = |(event, _): &&mut Step| OutageKind::ended_by(&event.action).is_some();
            if let Some((_, ends)) = steps[index..].iter_mut().find(mends) {
                ends.push(kind);
            }
        }
        Self { steps }
    }

    /// Adds an outage that no other event can end. Without `to`, it lasts for good.
    pub fn add_outage(
        &mut self,
        kind: OutageKind,
        name: &str,
        from: Duration,
        to: Option<Duration>,
    ) {
        let (begin, end) = match kind {
            OutageKind::Drop => (Action::Tell(Event::LinkDown), Action::Tell(Event::LinkUp)),
            OutageKind::Blackhole => (Action::Blackhole, Action::Restore),
        };
        let begin = Scheduled { at: from, name: name.into(), action: begin };
        // It goes before the end of an outage that it follows at once, so that the two are one.
        let place =
            (self.steps.iter()).position(|(event, ends)| event.at == from && !ends.is_empty());
        self.steps.insert(place.unwrap_or(self.steps.len()), (begin, Vec::new()));
        let end = to.map(|at| Scheduled { at, name: format!("the end of {name}"), action: end });
        self.steps.extend(end.map(|end| (end, vec![kind])));
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// The events as they were written.
    pub(in crate::tools::sim) fn events(&self) -> impl Iterator<Item = &Scheduled> {
        self.steps.iter().map(|(event, _)| event)
    }

    /// What to do, in order. The link works only while no outage lasts.
    pub(in crate::tools::sim) fn actions(&self) -> Vec<(Duration, Action)> {
        let mut steps = Vec::from_iter(&self.steps);
        steps.sort_by_key(|(event, _)| event.at);
        let (mut actions, mut lasting) = (Vec::new(), [0_usize; 2]);
        for (Scheduled { at, action, .. }, ends) in steps {
            OutageKind::begun_by(action).into_iter().for_each(|kind| lasting[kind as usize] += 1);
            ends.iter().for_each(|kind| lasting[*kind as usize] -= 1);
            let [is_dropped, is_silent] = lasting.map(|outages| outages > 0);
            match action {
                Action::Tell(Event::LinkUp) | Action::Blackhole | Action::Restore if is_dropped => {
                }
                Action::Restore if is_silent => {}
                Action::Tell(Event::LinkUp) if is_silent => {
                    actions.extend([(*at, action.clone()), (*at, Action::Blackhole)]);
                }
                _ => actions.push((*at, action.clone())),
            }
        }
        actions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const S: fn(u64) -> Duration = Duration::from_secs;
    const ACTIONS: [(&str, Action); 4] = [
        ("down", Action::Tell(Event::LinkDown)),
        ("up", Action::Tell(Event::LinkUp)),
        ("cut", Action::Blackhole),
        ("restore", Action::Restore),
    ];

    /// One event a second, from 1.
    fn schedule(names: &str) -> Schedule {
        let event = |(at, name): (u64, &str)| {
            let (_, action) = ACTIONS.into_iter().find(|(known, _)| *known == name).unwrap();
            Scheduled { at: S(at), name: name.into(), action }
        };
        Schedule::new((1..).zip(names.split_whitespace()).map(event).collect())
    }

    fn played(schedule: &Schedule) -> String {
        let word = |(at, action): &(Duration, Action)| {
            let is_same = |(_, known): &(_, Action)| format!("{known:?}") == format!("{action:?}");
            format!("{}:{}", at.as_secs(), ACTIONS.into_iter().find(is_same).unwrap().0)
        };
        Vec::from_iter(schedule.actions().iter().map(word)).join(" ")
    }

    #[test]
    fn the_link_works_again_when_the_last_outage_has_ended() {
        for (written, expected) in [
            ("cut down up restore", "1:cut 2:down 3:up 3:cut 4:restore"),
            ("cut down up up", "1:cut 2:down 3:up 3:cut 4:up"),
            ("cut down restore up", "1:cut 2:down 4:up"),
            ("down cut restore up", "1:down 4:up"),
            ("down cut up restore", "1:down 3:up 3:cut 4:restore"),
            ("down down up up", "1:down 2:down 4:up"),
            ("cut cut restore restore", "1:cut 2:cut 4:restore"),
        ] {
            assert_eq!(played(&schedule(written)), expected, "{written}");
        }
    }

    #[test]
    fn an_outage_without_an_end_of_its_own_ends_when_the_link_is_next_mended() {
        for (written, expected) in [
            ("cut up", "1:cut 2:up"),
            ("cut down up", "1:cut 2:down 3:up"),
            ("cut down up down up", "1:cut 2:down 3:up 4:down 5:up"),
            ("down restore up", "1:down 2:restore 3:up"),
            ("up down", "1:up 2:down"),
        ] {
            assert_eq!(played(&schedule(written)), expected, "{written}");
        }
    }

    #[test]
    fn no_event_ends_the_outage_of_a_flag_and_two_that_touch_are_one() {
        let mut schedule = schedule("down up");
        schedule.add_outage(OutageKind::Drop, "--drop", S(0), Some(S(5)));
        schedule.add_outage(OutageKind::Drop, "--drop", S(5), Some(S(9)));
        assert_eq!(played(&schedule), "0:down 1:down 5:down 9:up");
    }
}
