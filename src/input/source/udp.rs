//! NMEA in datagrams, as vehicle routers send it.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use tokio::net::UdpSocket;
use tracing::warn;

const MAX_DATAGRAM_BYTES: usize = 65_535;

pub(super) struct Udp {
    socket: UdpSocket,
    /// Those that may send, besides loopback.
    senders: Vec<IpNet>,
    datagram: Vec<u8>,
    lines: Lines,
    /// The last sender that was ignored, unless another has been heard since.
    stranger: Option<IpAddr>,
    has_warned: bool,
}

impl Udp {
    pub async fn bind(address: SocketAddr, senders: &[IpNet]) -> io::Result<Self> {
        let socket = UdpSocket::bind(address).await?;
        match address.ip() {
            group if !group.is_multicast() => {}
            IpAddr::V4(group) => socket.join_multicast_v4(group, Ipv4Addr::UNSPECIFIED)?,
            IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
        }
        Ok(Self {
            socket,
            senders: senders.to_vec(),
            datagram: vec![0; MAX_DATAGRAM_BYTES],
            lines: Lines::default(),
            stranger: None,
            has_warned: false,
        })
    }

    /// Never gives zero. Cancelling it loses nothing.
    pub async fn read(&mut self, chunk: &mut [u8]) -> io::Result<usize> {
        while self.lines.bytes.is_empty() {
            let (length, from) = self.socket.recv_from(&mut self.datagram).await?;
            let sender = from.ip().to_canonical();
            self.stranger = (!is_allowed(sender, &self.senders)).then_some(sender);
            match self.ignored() {
                None => self.lines.push(&self.datagram[..length]),
                // Once, or anyone on the network could fill the log.
                Some(ignored) if !std::mem::replace(&mut self.has_warned, true) => {
                    warn!("{ignored}");
                }
                Some(_) => {}
            }
        }
        self.lines.bytes.read(chunk)
    }

    pub fn ignored(&self) -> Option<String> {
        let stranger = self.stranger?;
        Some(format!("datagrams from {stranger} are ignored, as gnss.senders does not name it"))
    }
}

fn is_allowed(sender: IpAddr, senders: &[IpNet]) -> bool {
    sender.is_loopback() || senders.iter().any(|network| network.contains(&sender))
}

/// Joins datagrams into lines. A router may leave out the line ends, and a serial server cuts
/// its stream anywhere, so the end of a datagram is not always the end of a sentence.
#[derive(Default)]
struct Lines {
    bytes: VecDeque<u8>,
    is_in_line: bool,
    /// Whether the sender has begun a datagram with a sentence, after one with no line end.
    omits_line_ends: bool,
}

impl Lines {
    fn push(&mut self, datagram: &[u8]) {
        // Some send a C string whole.
        let length = datagram.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let Some(&first) = datagram[..length].first() else { return };
        self.omits_line_ends = first == b'$' && (self.is_in_line || self.omits_line_ends);
        for &byte in &datagram[..length] {
            if byte == b'$' {
                self.end_line();
            }
            self.bytes.push_back(byte);
            self.is_in_line = !matches!(byte, b'\r' | b'\n');
            self.omits_line_ends &= self.is_in_line;
        }
        // A sentence with no checksum would otherwise wait for the next datagram.
        if self.omits_line_ends {
            self.end_line();
        }
    }

    fn end_line(&mut self) {
        if std::mem::take(&mut self.is_in_line) {
            self.bytes.push_back(b'\n');
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(datagrams: &[&str]) -> String {
        let mut lines = Lines::default();
        datagrams.iter().for_each(|datagram| lines.push(datagram.as_bytes()));
        String::from_utf8(lines.bytes.into()).unwrap()
    }

    #[test]
    fn missing_line_ends_are_added_and_a_cut_sentence_is_joined() {
        assert_eq!(joined(&["$A,1\0", "", "$B,2$C,3", "$D,4"]), "$A,1\n$B,2\n$C,3\n$D,4\n");
        assert_eq!(joined(&["$A,", "1\r\n$B", ",2\r\n", "$C,"]), "$A,1\r\n$B,2\r\n$C,");
        // A piece was lost, which is no sign of a sender without line ends.
        assert_eq!(joined(&["$A,", "$B,2\r\n$C", ",3\r\n"]), "$A,\n$B,2\r\n$C,3\r\n");
    }

    #[test]
    fn only_loopback_and_the_named_senders_are_heard() {
        let named = ["192.0.2.1/32".parse().unwrap(), "2001:db8::/64".parse().unwrap()];
        let is_heard = |sender: &str, named| is_allowed(sender.parse().unwrap(), named);
        for sender in ["127.0.0.1", "127.0.0.9", "::1"] {
            assert!(is_heard(sender, &[]));
        }
        for sender in ["192.0.2.1", "2001:db8::7"] {
            assert!(is_heard(sender, &named) && !is_heard(sender, &[]));
        }
        assert!(!is_heard("192.0.2.2", &named) && !is_heard("2001:db8:1::7", &named));
    }
}
