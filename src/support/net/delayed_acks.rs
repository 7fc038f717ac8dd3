//! Lets TCP's acknowledgements ride on the next message.
//!
//! Linux holds an acknowledgement back for 40 ms, in case data follows that can carry it. Once none
//! has followed, as after a long poll, it sends the next at once, in a packet of 52 bytes. So each time
//! that a connection has fallen quiet, Linux is told again to wait.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// Longer than Linux holds an acknowledgement back.
const QUIET: Duration = Duration::from_millis(250);

pub(super) struct DelayedAcks {
    tcp: TcpStream,
    is_on: bool,
    quiet: Option<Pin<Box<Sleep>>>,
}

impl DelayedAcks {
    /// Only a connection that both polls and reports gains from it.
    pub fn new(tcp: TcpStream, is_on: bool) -> Self {
        Self { tcp, is_on, quiet: None }
    }
}

impl AsyncRead for DelayedAcks {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.tcp).poll_read(context, buffer);
        if read.is_ready() {
            self.quiet = self.is_on.then(|| Box::pin(sleep(QUIET)));
        } else if self.quiet.take_if(|quiet| quiet.as_mut().poll(context).is_ready()).is_some() {
            // Where the option is missing, a message only takes one more packet.
            let _ = SockRef::from(&self.tcp).set_tcp_quickack(false);
        }
        read
    }
}

impl AsyncWrite for DelayedAcks {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.tcp.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;
    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn a_connection_that_has_fallen_quiet_holds_its_next_acknowledgement_back() {
        for is_on in [false, true] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut sender = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let mut receiver = DelayedAcks::new(listener.accept().await.unwrap().0, is_on);
            sender.write_u8(1).await.unwrap();
            receiver.read_u8().await.unwrap();
            timeout(QUIET * 2, receiver.read_u8()).await.unwrap_err();
            assert_eq!(SockRef::from(&receiver.tcp).tcp_quickack().unwrap(), !is_on);
        }
    }
}
