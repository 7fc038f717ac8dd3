//! Tries a host's addresses side by side, and gives none up until one has won (RFC 8305).

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::SockRef;
use tokio::net::TcpStream;

use super::addresses::Fault;
use super::host::{Host, Urgency};
use super::pace::SLOW_CONNECT;
use crate::support::exchange::CallError;

const NARROW_ATTEMPT_DELAY: Duration = Duration::from_secs(4);

impl Host {
    /// The head start that each address has over the next (RFC 8305 clause 5).
    pub const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

    /// Connects to the first address that gets through both TCP and `handshake`. `busy` already
    /// has a try, so an address that is as good goes before it.
    pub async fn connect<T, F: Future<Output = io::Result<T>>>(
        &self,
        urgency: Urgency,
        busy: Option<SocketAddr>,
        handshake: impl Fn(TcpStream, SocketAddr) -> F,
    ) -> io::Result<T> {
        self.resolve(urgency).await?;
        let turn = if self.pace.is_narrow() { Some(self.pace.turn().await) } else { None };
        let head_start = if turn.is_some() { NARROW_ATTEMPT_DELAY } else { Self::ATTEMPT_DELAY };
        let (has_turn, handshake) = (turn.is_some(), &handshake);
        let shake = |stream, address| async move {
            // The link may have turned out to be narrow only now.
            let _turn = if has_turn { None } else { Some(self.pace.turn().await) };
            tune(&stream, self.pace.is_narrow());
            (address, handshake(stream, address).await)
        };
        let (mut race, mut look_ups) = (Race::new(self), self.state.subscribe());
        let (mut connecting, mut shaking) = (FuturesUnordered::new(), FuturesUnordered::new());
        // Handshakes are large, and several at once would choke a slow link. So these wait their turn.
        let mut connected = VecDeque::new();
        let mut has_looked_up = false;
        loop {
            let now = self.clock.elapsed();
            if race.next_step_at.is_none_or(|at| at <= now) {
                if let Some((address, stream, took)) = connected.pop_front() {
                    race.lead(address, now + handshake_patience(took));
                    shaking.push(shake(stream, address));
                } else if let Some(address) = race.next_address(busy) {
                    race.lead(address, now + head_start);
                    connecting
                        .push(async move { (address, now, TcpStream::connect(address).await) });
                } else {
                    race.end_lead();
                    if !std::mem::replace(&mut has_looked_up, true) {
                        self.look_up_again();
                    }
                }
            }
            if connecting.is_empty() && shaking.is_empty() {
                self.await_quick_look_up().await;
                if self.addresses().iter().all(|address| race.tried.contains(address)) {
                    return Err(race.error.unwrap_or(ErrorKind::AddrNotAvailable.into()));
                }
                continue;
            }
            tokio::select! {
                biased;
                Some((address, shaken)) = shaking.next() => match shaken {
                    Ok(connection) => {
                        race.win(address);
                        return Ok(connection);
                    }
                    Err(error) => race.fail(address, error),
                },
                Some((address, began_at, stream)) = connecting.next() => match stream {
                    Ok(stream) => {
                        let took = self.clock.elapsed() - began_at;
                        self.pace.note_connect(took);
                        connected.push_back((address, stream, took));
                        if shaking.is_empty() || race.leader == Some(address) {
                            race.next_step_at = None;
                        }
                    }
                    Err(error) => race.fail(address, error),
                },
                () = self.clock.sleep_until(race.next_step_at) => {}
                // An address that a look-up brings joins in.
                _ = look_ups.changed() => {}
            }
        }
    }
}

/// Whose turn it is, and what each address has shown.
struct Race<'a> {
    host: &'a Host,
    began_at: Duration,
    tried: Vec<SocketAddr>,
    failed: Vec<SocketAddr>,
    /// The address that has the link to itself until `next_step_at`.
    leader: Option<SocketAddr>,
    next_step_at: Option<Duration>,
    error: Option<io::Error>,
}

impl<'a> Race<'a> {
    fn new(host: &'a Host) -> Self {
        let (tried, failed) = Default::default();
        Self {
            host,
            began_at: host.clock.elapsed(),
            tried,
            failed,
            leader: None,
            next_step_at: None,
            error: None,
        }
    }

    fn next_address(&mut self, busy: Option<SocketAddr>) -> Option<SocketAddr> {
        let next = self.host.best_first(busy).into_iter().find(|it| !self.tried.contains(it))?;
        self.tried.push(next);
        Some(next)
    }

    fn lead(&mut self, address: SocketAddr, until: Duration) {
        self.end_lead();
        (self.leader, self.next_step_at) = (Some(address), Some(until));
    }

    /// A leader whose time is up goes to the back now, since the race may be given up before its end.
    fn end_lead(&mut self) {
        if let (Some(leader), Some(_)) = (self.leader.take(), self.next_step_at.take()) {
            self.host.note_fault(leader, Fault::Late);
        }
    }

    fn fail(&mut self, address: SocketAddr, error: io::Error) {
        // A device with one family of addresses has no route to the other, and that is no problem.
        let has_no_route =
            matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable);
        let fault = match CallError::of(&error) {
            _ if has_no_route => Fault::Late,
            CallError::Failed(reason) => Fault::Failed(reason),
            _ => Fault::HungUp,
        };
        self.host.note_fault(address, fault);
        self.failed.push(address);
        if self.leader.take_if(|leader| *leader == address).is_some() {
            self.next_step_at = None;
        }
        // What a peer has said tells more than what the kernel has.
        let weight = |error: &io::Error| error.raw_os_error().is_none();
        if self.error.as_ref().is_none_or(|known| weight(&error) >= weight(known) && !has_no_route)
        {
            self.error = Some(error);
        }
    }

    fn win(&self, winner: SocketAddr) {
        let overtaken = self.tried.iter().take_while(|address| **address != winner);
        for address in overtaken.filter(|address| !self.failed.contains(address)) {
            self.host.note_fault(*address, Fault::Silent);
        }
        self.host.note_handshake(winner, self.began_at);
    }
}

/// How long a handshake has the link to itself, where TCP took `round_trip` to connect.
fn handshake_patience(round_trip: Duration) -> Duration {
    // On a narrow link, time goes by bytes, and certificates are many times the size of a SYN.
    Host::ATTEMPT_DELAY + round_trip * if round_trip < SLOW_CONNECT { 2 } else { 16 }
}

/// Emulators lack some of these options, and the agent works without them.
fn tune(stream: &TcpStream, is_narrow: bool) {
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = match is_narrow {
        // A lost packet is then sent again at even intervals, and not ever more rarely.
        false => socket.set_tcp_thin_linear_timeouts(true),
        // Neither end goes on sending what nobody will read, once the connection is given up.
        true => socket.set_linger(Some(Duration::ZERO)),
    };
}
