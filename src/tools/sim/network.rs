//! The link between the two sides: a delay, a bit rate, and ways to fail.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    Agent,
    Server,
}

impl Side {
    pub fn other(self) -> Self {
        if self == Self::Agent { Self::Server } else { Self::Agent }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Condition {
    Up,
    /// The device knows: its calls fail at once.
    Down,
    /// Messages vanish.
    Silent,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Quality {
    pub round_trip: Duration,
    pub kbit_per_s: f64,
    /// The chance that a request vanishes.
    pub request_loss: f64,
    /// The chance that an answer vanishes.
    pub answer_loss: f64,
    /// The chance that a request arrives twice.
    pub duplication: f64,
    /// The most by which a message is late.
    pub jitter: Duration,
}

impl Default for Quality {
    fn default() -> Self {
        Self {
            round_trip: Duration::from_millis(200),
            kbit_per_s: 256.0,
            request_loss: 0.0,
            answer_loss: 0.0,
            duplication: 0.0,
            jitter: Duration::ZERO,
        }
    }
}

/// What the link needs to know of what it carries.
pub(super) trait Packet {
    /// Counts all packets in the order of sending.
    fn number(&self) -> u64;
    fn sender(&self) -> Side;
    fn is_request(&self) -> bool;
    fn bytes_on_wire(&self) -> usize;

    /// The connection that it shares with other packets, if any. The loss of one ends that for all.
    fn connection(&self) -> Option<u64> {
        None
    }
}

/// A message that has arrived, or has been lost.
pub(super) struct Transit<M> {
    pub message: M,
    pub is_delivered: bool,
}

pub(super) struct Network<M> {
    pub quality: Quality,
    condition: Condition,
    /// By sender.
    channels: [Channel<M>; 2],
    /// Sent whole, and due at the key's time.
    travelling: BTreeMap<(Duration, u64), Transit<M>>,
    dead_connections: BTreeSet<u64>,
    rng: fastrand::Rng,
}

/// One direction. The messages in it share the bit rate equally, as TCP connections do.
struct Channel<M> {
    /// Each with the time that it would still need if it had the link to itself.
    sending: Vec<(Duration, M)>,
    as_of: Duration,
}

impl<M> Channel<M> {
    fn next_done_at(&self) -> Option<Duration> {
        let least = self.sending.iter().map(|(needs, _)| *needs).min()?;
        Some(self.as_of + least * self.sending.len() as u32)
    }

    fn advance(&mut self, now: Duration) {
        let share = (now - self.as_of) / self.sending.len().max(1) as u32;
        self.sending.iter_mut().for_each(|(needs, _)| *needs = needs.saturating_sub(share));
        self.as_of = now;
    }
}

impl<M: Packet> Network<M> {
    pub fn new(quality: Quality, seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            quality,
            condition: Condition::Up,
            channels: [(); 2].map(|()| Channel { sending: Vec::new(), as_of: Duration::ZERO }),
            travelling: BTreeMap::new(),
            dead_connections: BTreeSet::new(),
            rng,
        }
    }

    pub fn condition(&self) -> Condition {
        self.condition
    }

    /// Whatever is on a link that fails is lost with it.
    pub fn set_condition(&mut self, now: Duration, condition: Condition) {
        self.condition = condition;
        if condition != Condition::Up {
            self.cut(now, |_| true);
            self.travelling.values_mut().for_each(|transit| transit.is_delivered = false);
        }
    }

    pub fn carries(&self, is_such: impl Fn(&M) -> bool) -> bool {
        let sending = self.channels.iter().flat_map(|it| &it.sending).map(|(_, message)| message);
        sending.chain(self.travelling.values().map(|transit| &transit.message)).any(is_such)
    }

    pub fn send(&mut self, now: Duration, message: M) {
        if self.condition != Condition::Up {
            return self.land(now, message, false);
        }
        let needs = Duration::from_secs_f64(
            message.bytes_on_wire() as f64 * 8.0 / (self.quality.kbit_per_s * 1000.0),
        );
        let channel = &mut self.channels[message.sender() as usize];
        channel.advance(now);
        channel.sending.push((needs, message));
    }

    /// Whether the request that was just sent is to be sent once more.
    pub fn duplicates(&mut self) -> bool {
        self.rng.f64() < self.quality.duplication
    }

    /// Stops sending the chosen messages. What has left whole still arrives.
    pub fn cut(&mut self, now: Duration, is_chosen: impl Fn(&M) -> bool) {
        for side in [Side::Agent, Side::Server] {
            let channel = &mut self.channels[side as usize];
            channel.advance(now);
            let cut: Vec<_> =
                channel.sending.extract_if(.., |(_, message)| is_chosen(message)).collect();
            cut.into_iter().for_each(|(_, message)| self.land(now, message, false));
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let arrival = self.travelling.keys().next().map(|(at, _)| *at);
        self.channels.iter().filter_map(Channel::next_done_at).chain(arrival).min()
    }

    pub fn poll(&mut self, now: Duration) -> Option<Transit<M>> {
        for side in [Side::Agent, Side::Server] {
            let channel = &mut self.channels[side as usize];
            if channel.next_done_at().is_some_and(|at| at <= now) {
                channel.advance(now);
                let done: Vec<_> =
                    channel.sending.extract_if(.., |(needs, _)| needs.is_zero()).collect();
                done.into_iter().for_each(|(_, message)| self.launch(now, message));
            }
        }
        let mut transit = self.travelling.first_entry().filter(|it| it.key().0 <= now)?.remove();
        if let Some(connection) = transit.message.connection() {
            transit.is_delivered &= !self.dead_connections.contains(&connection);
            self.dead_connections.extend((!transit.is_delivered).then_some(connection));
        }
        Some(transit)
    }

    fn launch(&mut self, now: Duration, message: M) {
        let Quality { round_trip, request_loss, answer_loss, jitter, .. } = self.quality;
        let loss = if message.is_request() { request_loss } else { answer_loss };
        let (delay, is_delivered) =
            (round_trip / 2 + jitter.mul_f64(self.rng.f64()), self.rng.f64() >= loss);
        self.land(now + delay, message, is_delivered);
    }

    fn land(&mut self, at: Duration, message: M, is_delivered: bool) {
        self.travelling.insert((at, message.number()), Transit { message, is_delivered });
    }
}
