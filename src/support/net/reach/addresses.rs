//! A name's addresses, and the order in which to try them.

use std::net::SocketAddr;
use std::time::Duration;

/// For this long, any other fault outweighs a later one that is only [`Fault::Late`].
const SURE_FAULT_WEIGHT: Duration = Duration::from_secs(10);

/// Why an address goes to the back.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Fault {
    /// No answer so far, which may be the fault of the link.
    Late,
    Silent,
    HungUp,
    /// An answer with this status of 500 or more.
    Unavailable(u16),
    Failed(String),
}

/// How fit an address is for the next message, best first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// No other is known to be better.
    Preferred,
    /// Behind another, or no longer one of the name's.
    Doubtful,
    /// Behind another, for having said that it cannot serve.
    Unavailable,
}

struct Address {
    socket: SocketAddr,
    /// The latest since the address last worked, and its time.
    fault: Option<(Duration, Fault)>,
}

impl Address {
    fn failed_at(&self) -> Option<Duration> {
        self.fault.as_ref().map(|(at, fault)| match fault {
            Fault::Late => *at,
            _ => *at + SURE_FAULT_WEIGHT,
        })
    }
}

/// In the resolver's order, with the two families taking turns (RFC 8305 clause 4).
#[derive(Default)]
pub(super) struct Addresses(Vec<Address>);

impl Addresses {
    /// Those that stay keep their faults.
    pub fn replace(&mut self, found: &[SocketAddr]) {
        let is_of_first_family = |it: &&SocketAddr| it.is_ipv4() == found[0].is_ipv4();
        let (first, second): (Vec<_>, Vec<_>) = found.iter().partition(is_of_first_family);
        let in_turn =
            (0..found.len()).flat_map(|at| first.get(at).into_iter().chain(second.get(at)));
        let before = std::mem::take(self);
        for &&socket in in_turn {
            if self.get(socket).is_none() {
                let fault = before.get(socket).and_then(|address| address.fault.clone());
                self.0.push(Address { socket, fault });
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_listed(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|address| address.socket).collect()
    }

    /// The sound ones first, and then those whose faults are oldest. `busy` is the last of its equals.
    pub fn best_first(&self, busy: Option<SocketAddr>) -> Vec<SocketAddr> {
        let mut addresses = Vec::from_iter(&self.0);
        addresses.sort_by_key(|address| (address.failed_at(), Some(address.socket) == busy));
        addresses.iter().map(|address| address.socket).collect()
    }

    pub fn standing(&self, socket: SocketAddr) -> Standing {
        let Some(address) = self.get(socket) else { return Standing::Doubtful };
        match address.fault {
            _ if self.0.iter().all(|it| it.failed_at() >= address.failed_at()) => {
                Standing::Preferred
            }
            Some((_, Fault::Unavailable(_))) => Standing::Unavailable,
            _ => Standing::Doubtful,
        }
    }

    pub fn set_fault(&mut self, socket: SocketAddr, fault: Option<(Duration, Fault)>) {
        if let Some(address) = self.0.iter_mut().find(|address| address.socket == socket) {
            let changed = Address { socket, fault };
            // A mere delay must not hide a fault that still outweighs it.
            if changed.fault.is_none() || changed.failed_at() >= address.failed_at() {
                *address = changed;
            }
        }
    }

    /// A handshake shows nothing of how requests fare, nor of what has gone wrong since it began.
    pub fn note_handshake(&mut self, socket: SocketAddr, began_at: Duration) {
        let is_disproved = |(at, fault): &(Duration, Fault)| match fault {
            Fault::HungUp | Fault::Unavailable(_) => false,
            Fault::Late | Fault::Silent | Fault::Failed(_) => *at <= began_at,
        };
        if self.get(socket).and_then(|address| address.fault.as_ref()).is_some_and(is_disproved) {
            self.set_fault(socket, None);
        }
    }

    /// The addresses that have failed since then, in words, if there are several.
    pub fn faults_since(&self, since: Duration) -> Vec<(SocketAddr, String)> {
        let does_any_work = self.0.iter().any(|address| address.fault.is_none());
        let describe = |address: &Address| {
            let words = match &address.fault.as_ref().filter(|(at, _)| *at >= since)?.1 {
                // The call itself only times out, if another address is silent.
                Fault::Failed(reason) => reason.clone(),
                // If none works, the link or the service is the likelier cause.
                _ if !does_any_work => return None,
                Fault::Late => return None,
                Fault::Silent => "it is silent".into(),
                Fault::HungUp => "it hangs up".into(),
                Fault::Unavailable(status) => format!("it answers {status}"),
            };
            Some((address.socket, words))
        };
        self.0.iter().filter(|_| self.0.len() > 1).filter_map(describe).collect()
    }

    fn get(&self, socket: SocketAddr) -> Option<&Address> {
        self.0.iter().find(|address| address.socket == socket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns_and_the_latest_fault_goes_last() {
        let [a, b, c, d] = ["[2001:db8::1]:1", "[2001:db8::2]:1", "192.0.2.1:1", "192.0.2.2:1"]
            .map(|text| text.parse().unwrap());
        let mut addresses = Addresses::default();
        addresses.replace(&[a, b, a, c, d]);
        assert_eq!(addresses.best_first(None), [a, c, b, d]);
        assert_eq!(addresses.best_first(Some(a)), [c, b, d, a]);

        addresses.set_fault(c, Some((Duration::from_secs(1), Fault::Silent)));
        addresses.set_fault(a, Some((Duration::from_secs(2), Fault::Unavailable(503))));
        assert_eq!(addresses.best_first(Some(b)), [d, b, c, a]);
        assert_eq!(addresses.faults_since(Duration::from_secs(2)), [(a, "it answers 503".into())]);

        addresses.replace(&[a, c]);
        addresses.set_fault(c, Some((Duration::from_secs(3), Fault::Late)));
        let standings = [a, b, c].map(|address| addresses.standing(address));
        assert_eq!(standings, [Standing::Unavailable, Standing::Doubtful, Standing::Preferred]);
        assert_eq!(addresses.faults_since(Duration::ZERO), []);
    }

    #[test]
    fn a_handshake_does_not_bring_back_an_address_that_hangs_up_on_requests() {
        let [a, b] = ["192.0.2.1:1", "192.0.2.2:1"].map(|text| text.parse().unwrap());
        let (mut addresses, s) = (Addresses::default(), Duration::from_secs);
        addresses.replace(&[a, b]);
        addresses.set_fault(b, Some((s(1), Fault::Unavailable(502))));
        for (fault, began_at, best) in
            [(Fault::HungUp, s(3), b), (Fault::Silent, s(1), b), (Fault::Silent, s(3), a)]
        {
            addresses.set_fault(a, Some((s(2), fault)));
            addresses.set_fault(a, Some((s(3), Fault::Late)));
            addresses.note_handshake(a, began_at);
            assert_eq!(addresses.best_first(None)[0], best);
        }
    }
}
