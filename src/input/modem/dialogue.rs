//! What to ask a modem, and what its answers mean for the agent. No I/O and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use tracing::warn;

use super::at::{CellLocation, Core, Line, Lines, Operator, Registration};
use super::reported::Reported;
use crate::model::Plmn;

pub(super) const NO_ANSWER: &str = "it does not answer; is this its AT port and baud rate?";
/// A modem that is searching can be slow to answer `AT+COPS?`.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// Commands such as `AT+CFUN=1` take longer.
const INIT_TIMEOUT: Duration = Duration::from_secs(15);
/// A cell that the modem has left is withdrawn, unless its successor is known this soon.
const HANDOVER: Duration = Duration::from_millis(500);
/// After this many commands in a row without an answer, the port is opened again.
const MAX_UNANSWERED: u8 = 3;
/// A modem that has just registered may not know its operator yet.
const OPERATOR_RETRY: Duration = Duration::from_secs(2);
const MAX_OPERATOR_RETRIES: u8 = 5;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Command {
    /// Of `modem.init`, by its index.
    Init(usize),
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

    fn text(self, init: &[String]) -> &str {
        match self {
            Self::Init(index) => &init[index],
            Self::ReportEps => "AT+CEREG=2",
            Self::Report5g => "AT+C5GREG=2",
            Self::NumericOperator => "AT+COPS=3,2",
            Self::AskEps => "AT+CEREG?",
            Self::Ask5g => "AT+C5GREG?",
            Self::AskOperator => "AT+COPS?",
        }
    }

    fn timeout(self) -> Duration {
        if matches!(self, Self::Init(_)) { INIT_TIMEOUT } else { ANSWER_TIMEOUT }
    }
}

/// One opening of the port. One command is in flight at a time (ITU-T V.250 clause 5.2.1).
#[derive(Debug)]
pub(super) struct Dialogue<'a> {
    pub reported: &'a mut Reported,
    init: &'a [String],
    lines: Lines,
    /// Holds each command at most once.
    queue: VecDeque<Command>,
    in_flight: Option<(Command, Duration)>,
    unanswered: u8,
    poll: Duration,
    next_poll: Duration,
    /// The settings that replies have shown to be in force. A modem that loses one was reset,
    /// unlike a modem that never took it.
    held: Vec<Command>,
    /// The modem has lost its settings, which are sent again at most once a poll.
    was_set_up_again: bool,
    eps: Option<Registration>,
    five_g: Option<Registration>,
    last_core: Option<Core>,
    /// What `AT+CEREG?` last ended with.
    eps_result: Option<String>,
    /// The answer to the `AT+COPS?` in flight.
    plmn: Option<Plmn>,
    operator_retries: u8,
    withdraw_cell_at: Option<Duration>,
}

impl<'a> Dialogue<'a> {
    pub fn new(
        now: Duration,
        poll: Duration,
        init: &'a [String],
        reported: &'a mut Reported,
    ) -> Self {
        let mut dialogue = Self {
            reported,
            init,
            lines: Lines::default(),
            queue: VecDeque::new(),
            in_flight: None,
            unanswered: 0,
            poll,
            next_poll: now.saturating_add(poll),
            held: Vec::new(),
            was_set_up_again: false,
            eps: None,
            five_g: None,
            last_core: None,
            eps_result: None,
            plmn: None,
            operator_retries: 0,
            withdraw_cell_at: None,
        };
        dialogue.start();
        dialogue
    }

    pub fn handle_bytes(&mut self, now: Duration, bytes: &[u8]) {
        for &byte in bytes {
            match self.lines.push(byte) {
                Some(Line::Done(result)) => {
                    self.unanswered = 0;
                    self.note_result(result);
                    self.conclude(now);
                }
                Some(Line::Started) => {
                    (self.eps, self.five_g, self.last_core) = (None, None, None);
                    self.start();
                }
                Some(Line::Registration(core, registration)) => self.register(core, registration),
                Some(Line::Operator(Operator::Numeric(plmn))) => {
                    self.plmn = Some(plmn);
                    self.note_setting(Command::NumericOperator, true);
                }
                Some(Line::Operator(Operator::Named)) => {
                    self.note_setting(Command::NumericOperator, false);
                }
                Some(Line::Operator(Operator::None)) | None => {}
            }
        }
        let due = self.withdraw_cell_at.unwrap_or(now + HANDOVER);
        self.withdraw_cell_at = self.has_left_reported_cell().then_some(due);
    }

    /// The next command to write, if the modem is ready for one.
    pub fn poll_command(&mut self, now: Duration) -> Option<String> {
        if self.withdraw_cell_at.take_if(|due| *due <= now).is_some()
            && self.has_left_reported_cell()
        {
            self.reported.forget_cell();
        }
        if self.in_flight.is_some_and(|(_, deadline)| deadline <= now) {
            self.unanswered += 1;
            self.conclude(now);
            // Find out now whether it has hung, and not at the next poll.
            if self.queue.is_empty() {
                self.enqueue([Command::AskEps]);
            }
        }
        if self.in_flight.is_some() || self.is_dead() {
            return None;
        }
        if self.next_poll <= now {
            (self.next_poll, self.was_set_up_again) = (now.saturating_add(self.poll), false);
            self.enqueue(Command::ASK);
        }
        let command = self.queue.pop_front()?;
        (self.in_flight, self.plmn) = (Some((command, now + command.timeout())), None);
        Some(format!("{}\r", command.text(self.init)))
    }

    pub fn deadline(&self) -> Duration {
        let next = self.in_flight.map_or(self.next_poll, |(_, deadline)| deadline);
        self.withdraw_cell_at.map_or(next, |due| due.min(next))
    }

    pub fn is_dead(&self) -> bool {
        self.unanswered >= MAX_UNANSWERED
    }

    /// Whether the modem has said what its registration is.
    pub fn has_answered(&self) -> bool {
        self.eps.is_some() || self.five_g.is_some()
    }

    /// Why it has not.
    pub fn problem(&self) -> Option<String> {
        if self.has_answered() {
            return None;
        }
        match &self.eps_result {
            None => (self.unanswered > 0).then(|| NO_ANSWER.into()),
            // A modem on 5G alone may yet answer the other question.
            Some(_) if self.last_core.is_none() && self.is_pending(Command::Ask5g) => None,
            Some(result) => Some(format!(
                "it answers AT+CEREG? with {result}, and no registration; has it a SIM, and LTE or 5G?"
            )),
        }
    }

    fn enqueue(&mut self, commands: impl IntoIterator<Item = Command>) {
        for command in commands {
            if !self.queue.contains(&command) {
                self.queue.push_back(command);
            }
        }
    }

    fn is_pending(&self, command: Command) -> bool {
        self.in_flight.is_some_and(|(it, _)| it == command) || self.queue.contains(&command)
    }

    /// The user's commands come first, as one such as `ATZ` would undo the others.
    fn start(&mut self) {
        let init = (0..self.init.len()).map(Command::Init);
        self.queue = init.chain(Command::SET_UP).chain(Command::ASK).collect();
        (self.held, self.eps_result) = (Vec::new(), None);
    }

    fn note_setting(&mut self, setting: Command, is_in_force: bool) {
        let was_in_force = self.held.contains(&setting);
        if is_in_force {
            self.held.extend((!was_in_force).then_some(setting));
        } else if !std::mem::replace(&mut self.was_set_up_again, true) {
            if was_in_force {
                self.start();
            } else {
                self.enqueue(Command::SET_UP.into_iter().chain(Command::ASK));
            }
        }
    }

    fn note_result(&mut self, result: Result<(), String>) {
        let Some((command, _)) = self.in_flight else { return };
        match (command, &result) {
            (Command::Init(index), Err(error)) => {
                // The command's arguments may hold a PIN.
                let name = self.init[index].split('=').next().unwrap_or_default();
                warn!(
                    "the modem answers {name}, command {} of modem.init, with {error}",
                    index + 1
                );
            }
            (Command::AskEps, Err(_)) => self.eps = None,
            (Command::Ask5g, Err(_)) => self.five_g = None,
            _ => {}
        }
        if command == Command::AskEps {
            self.eps_result = Some(result.err().unwrap_or("OK".into()));
        }
    }

    fn register(&mut self, core: Core, registration: Registration) {
        if let Some(is_muted) = registration.is_muted {
            let setting = if core == Core::Eps { Command::ReportEps } else { Command::Report5g };
            self.note_setting(setting, !is_muted);
        }
        let other_is_registered = self.registered().any(|(its_core, _)| its_core != core);
        let known = if core == Core::Eps { &mut self.eps } else { &mut self.five_g };
        let has_moved =
            known.replace(registration).is_none_or(|old| old.place != registration.place);
        if self.last_core.is_none() || (has_moved && registration.is_registered) {
            self.last_core = Some(core);
        }
        if registration.is_registered {
            self.reported.set_registered(true);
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

    fn has_left_reported_cell(&self) -> bool {
        let is_in =
            |cell| self.registered().any(|(_, it)| it.place.is_some_and(|it| it.cell == cell));
        !self.reported.cells().iter().all(|&cell| is_in(Some(cell)))
    }

    fn report_if_unregistered(&mut self) {
        let is_sure = !Command::ASK.into_iter().any(|command| self.is_pending(command));
        if is_sure && self.has_answered() && self.registered().next().is_none() {
            self.reported.set_registered(false);
        }
    }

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
        self.reported.set_location(plmn, newest.map(|(_, place)| place.tac), serving);
    }
}
