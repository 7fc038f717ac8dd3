//! The bytes of a connection, with or without TLS.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::{Connect, TlsConnector};

use super::host::Host;

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Stream {
    io: Box<dyn Io>,
    /// Holds the handshake's last message back until the first write, or for the kernel's limit of
    /// about 200 ms. The two then share a packet, and there is one fewer to lose.
    cork: Option<Socket>,
}

impl Host {
    /// Shakes hands with this host, if there is `tls`.
    pub async fn secure(
        &self,
        tcp: TcpStream,
        tls: Option<Arc<ClientConfig>>,
    ) -> io::Result<Stream> {
        let Some(tls) = tls else { return Ok(Stream { io: Box::new(tcp), cork: None }) };
        let cork = SockRef::from(&tcp).try_clone().ok();
        let mut handshake = Box::pin(handshake(tls, &self.name, tcp)?);
        let corked = poll_fn(|context| {
            set_cork(&cork, true);
            let polled = handshake.as_mut().poll(context);
            set_cork(&cork, polled.is_ready());
            polled
        });
        let began_at = self.clock.elapsed();
        let io = Box::new(corked.await?);
        self.pace.note_exchange(self.clock.elapsed() - began_at);
        Ok(Stream { io, cork })
    }
}

impl Stream {
    /// Shakes hands with the host `name`, at the far end of a proxy's tunnel.
    pub async fn secure_tunnel(
        tunnel: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        name: &str,
        tls: Arc<ClientConfig>,
    ) -> io::Result<Self> {
        let tunnel: Box<dyn Io> = Box::new(tunnel);
        Ok(Self { io: Box::new(Box::pin(handshake(tls, name, tunnel)?).await?), cork: None })
    }
}

fn handshake<T: Io>(tls: Arc<ClientConfig>, name: &str, io: T) -> io::Result<Connect<T>> {
    let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned());
    Ok(TlsConnector::from(tls).connect(name.map_err(io::Error::other)?, io))
}

/// Where the option is missing, a handshake only takes one more packet.
fn set_cork(socket: &Option<Socket>, is_on: bool) {
    let _ = socket.as_ref().map(|socket| socket.set_tcp_cork(is_on));
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.io).poll_write_vectored(context, parts);
        set_cork(&self.cork.take(), false);
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
