//! Keeps a stream to the proxy open, and notices when it is dead (RFC 5626 clause 4.4.1).

use std::time::Duration;

use super::connections::Connections;

const PING: &[u8] = b"\r\n\r\n";
const PONG_WAIT: Duration = Duration::from_secs(3);

pub(super) struct KeepAlive {
    /// The silence after which to ping. `None` for UDP, which has no such ping.
    interval: Option<Duration>,
    last_step: Option<(Duration, Step)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Ping,
    /// Not every proxy answers a ping, so a request has the last say.
    Request,
}

impl KeepAlive {
    pub fn new(interval: Option<Duration>) -> Self {
        Self { interval, last_step: None }
    }

    pub fn deadline(&self, connections: &Connections, round_trip: Duration) -> Option<Duration> {
        self.next_step(connections, round_trip).map(|(at, _)| at)
    }

    /// Pings if that is due. Says whether a ping has gone unanswered, so that a request must follow.
    pub fn advance(
        &mut self,
        now: Duration,
        connections: &mut Connections,
        round_trip: Duration,
    ) -> bool {
        let due = self.next_step(connections, round_trip).filter(|(at, _)| *at <= now);
        let Some(((_, step), flow)) = due.zip(connections.flow()) else { return false };
        self.last_step = Some((now, step));
        if step == Step::Ping {
            connections.ask(now, flow, PING.into());
        }
        step == Step::Request
    }

    fn next_step(
        &self,
        connections: &Connections,
        round_trip: Duration,
    ) -> Option<(Duration, Step)> {
        let heard_at = connections.get(connections.flow()?)?.heard_at?;
        match self.last_step.filter(|(at, _)| heard_at < *at) {
            None => Some((heard_at + self.interval?, Step::Ping)),
            Some((at, Step::Ping)) => Some((at + PONG_WAIT.max(round_trip * 3), Step::Request)),
            Some((_, Step::Request)) => None,
        }
    }
}
