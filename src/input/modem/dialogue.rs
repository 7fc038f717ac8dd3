//! What to ask a modem, and what its answers mean for the agent. No I/O and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use super::at::{CellLocation, Core, Line, Lines, Operator, Registration};
use crate::model::{Event, Plmn, RadioUpdate};

/// A modem that is searching can be slow to answer `AT+COPS?`.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// After this many commands in a row without an answer, the port is opened again.
const MAX_UNANSWERED: u8 = 3;
/// A modem that has just registered may not know its operator yet.
const OPERATOR_RETRY: Duration = Duration::from_secs(2);
const MAX_OPERATOR_RETRIES: u8 = 5;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Command {
    ReportEps,
    Report5g,
    NumericOperator,
    AskEps,
    Ask5g,
    AskOperator,
}

impl Command {
    const SET_UP: [Self; 3] = [Self::ReportEps, Self::Report5g, Self::NumericOperator];
    const ASK: [Self; 2] = [Self::AskEps, Self::Ask5g];

    fn text(self) -> &'static str {
        match self {
            Self::ReportEps => "AT+CEREG=2\r",
            Self::Report5g => "AT+C5GREG=2\r",
            Self::NumericOperator => "AT+COPS=3,2\r",
            Self::AskEps => "AT+CEREG?\r",
            Self::Ask5g => "AT+C5GREG?\r",
            Self::AskOperator => "AT+COPS?\r",
        }
    }
}

/// What was last reported to the agent. It is kept when the port is reopened, so that no event
/// repeats.
#[derive(Debug, Clone, Default)]
pub(super) struct Reported {
    is_registered: Option<bool>,
    radio: Option<RadioUpdate>,
}

/// One opening of the port. One command is in flight at a time (ITU-T V.250 clause 5.2.1).
#[derive(Debug, Default)]
pub(super) struct Dialogue {
    pub reported: Reported,
    lines: Lines,
    /// Holds each command at most once.
    queue: VecDeque<Command>,
    in_flight: Option<(Command, Duration)>,
    unanswered: u8,
    poll: Duration,
    next_poll: Duration,
    /// The modem has lost its settings, which are sent again at most once a poll.
    was_set_up_again: bool,
    eps: Option<Registration>,
    five_g: Option<Registration>,
    last_core: Option<Core>,
    /// The answer to the `AT+COPS?` in flight.
    plmn: Option<Plmn>,
    operator_retries: u8,
    events: VecDeque<Event>,
}

impl Dialogue {
    pub fn new(now: Duration, poll: Duration, reported: Reported) -> Self {
        let queue = Command::SET_UP.into_iter().chain(Command::ASK).collect();
        Self { reported, queue, poll, next_poll: now.saturating_add(poll), ..Self::default() }
    }

    pub fn handle_bytes(&mut self, now: Duration, bytes: &[u8]) {
        for &byte in bytes {
            match self.lines.push(byte) {
                Some(Line::Done) => {
                    self.unanswered = 0;
                    self.conclude(now);
                }
                Some(Line::Registration(core, registration)) => self.register(core, registration),
                Some(Line::Operator(Operator::Numeric(plmn))) => self.plmn = Some(plmn),
                Some(Line::Operator(Operator::Named)) => self.set_up_again(),
                Some(Line::Operator(Operator::None)) | None => {}
            }
        }
    }

    /// The next command to write, if the modem is ready for one.
    pub fn poll_command(&mut self, now: Duration) -> Option<&'static str> {
        if self.in_flight.is_some_and(|(_, deadline)| deadline <= now) {
            self.unanswered += 1;
            self.conclude(now);
        }
        if self.in_flight.is_some() || self.is_dead() {
            return None;
        }
        if self.next_poll <= now {
            (self.next_poll, self.was_set_up_again) = (now.saturating_add(self.poll), false);
            self.enqueue(Command::ASK);
        }
        let command = self.queue.pop_front()?;
        (self.in_flight, self.plmn) = (Some((command, now + ANSWER_TIMEOUT)), None);
        Some(command.text())
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn deadline(&self) -> Duration {
        self.in_flight.map_or(self.next_poll, |(_, deadline)| deadline)
    }

    pub fn is_dead(&self) -> bool {
        self.unanswered >= MAX_UNANSWERED
    }

    /// Whether the modem has said anything of its registration.
    pub fn has_answered(&self) -> bool {
        self.last_core.is_some()
    }

    fn enqueue(&mut self, commands: impl IntoIterator<Item = Command>) {
        for command in commands {
            if !self.queue.contains(&command) {
                self.queue.push_back(command);
            }
        }
    }

    fn set_up_again(&mut self) {
        if !std::mem::replace(&mut self.was_set_up_again, true) {
            self.enqueue(Command::SET_UP.into_iter().chain(Command::ASK));
        }
    }

    fn register(&mut self, core: Core, registration: Registration) {
        if registration.is_muted {
            self.set_up_again();
        }
        let other_is_registered = self.registered().any(|(its_core, _)| its_core != core);
        let known = if core == Core::Eps { &mut self.eps } else { &mut self.five_g };
        let has_moved =
            known.replace(registration).is_none_or(|old| old.place != registration.place);
        if self.last_core.is_none() || (has_moved && registration.is_registered) {
            self.last_core = Some(core);
        }
        if registration.is_registered {
            self.report_registered(true);
        } else if has_moved && !other_is_registered && !self.is_asking(core) {
            // In a move between LTE and 5G the modem leaves one core first, so ask about the other
            // before reporting that there is no network.
            self.enqueue([if core == Core::Eps { Command::Ask5g } else { Command::AskEps }]);
        }
        if self.registered().next().is_some() && (has_moved || registration.is_registered) {
            self.enqueue([Command::AskOperator]);
        }
        self.report_if_unregistered();
    }

    fn is_asking(&self, core: Core) -> bool {
        let ask = if core == Core::Eps { Command::AskEps } else { Command::Ask5g };
        self.in_flight.is_some_and(|(command, _)| command == ask)
    }

    fn conclude(&mut self, now: Duration) {
        let Some((command, _)) = self.in_flight.take() else { return };
        // If the cell changed meanwhile, the operator is asked again, and this answer is stale.
        if command == Command::AskOperator && !self.queue.contains(&command) {
            self.report_radio(now);
        }
        self.report_if_unregistered();
    }

    fn registered(&self) -> impl Iterator<Item = (Core, Registration)> {
        let cores = [(Core::Eps, self.eps), (Core::FiveG, self.five_g)];
        cores.into_iter().filter_map(|(core, it)| Some((core, it.filter(|it| it.is_registered)?)))
    }

    fn report_if_unregistered(&mut self) {
        let mut pending = self.in_flight.iter().map(|(command, _)| command).chain(&self.queue);
        let is_sure = !pending.any(|command| Command::ASK.contains(command));
        if is_sure && self.has_answered() && self.registered().next().is_none() {
            self.report_registered(false);
        }
    }

    fn report_registered(&mut self, is_registered: bool) {
        if self.reported.is_registered.replace(is_registered) != Some(is_registered) {
            let event =
                if is_registered { Event::ModemRegistered } else { Event::ModemUnregistered };
            self.events.push_back(event);
        }
    }

    /// Network, tracking area and cell go in one update, so no cell is seen in the wrong network.
    fn report_radio(&mut self, now: Duration) {
        let places: Vec<(Core, CellLocation)> =
            self.registered().filter_map(|(core, it)| Some((core, it.place?))).collect();
        let Some(plmn) = self.plmn.filter(|_| self.registered().next().is_some()) else {
            if self.operator_retries < MAX_OPERATOR_RETRIES {
                self.operator_retries += 1;
                self.next_poll = self.next_poll.min(now + OPERATOR_RETRY);
            }
            return;
        };
        self.operator_retries = 0;
        let newest = places.iter().max_by_key(|(core, _)| Some(*core) == self.last_core);
        let mut serving: Vec<_> = places.iter().filter_map(|(_, place)| place.cell).collect();
        serving.dedup_by_key(|(technology, _)| *technology);
        let tac = newest.map(|(_, place)| place.tac);
        let update = RadioUpdate { plmn: Some(plmn), tac, serving, ..RadioUpdate::default() };
        if self.reported.radio.as_ref() != Some(&update) {
            self.reported.radio = Some(update.clone());
            self.events.push_back(Event::Radio(update));
        }
    }
}
