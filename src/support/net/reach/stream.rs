//! The bytes of a connection, with or without TLS.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{Connect, TlsConnector};

use super::host::Host;
use crate::support::net::delayed_acks::DelayedAcks;
use crate::support::net::{ALPN_HTTP2, tls};

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Stream {
    io: Box<dyn Io>,
    /// Holds the handshake's last message back until the first write, or for the kernel's limit of
    /// about 200 ms. The two then share a packet, and there is one fewer to lose.
    cork: Option<Socket>,
    /// While this is set, a write is no reason to let that message go.
    stays_corked: Arc<AtomicBool>,
    /// The protocol that the TLS handshake has settled on.
    alpn: Option<Vec<u8>>,
}

impl Host {
    /// Shakes hands with this host, if there is `tls`.
    pub async fn secure(
        &self,
        tcp: TcpStream,
        tls: Option<Arc<ClientConfig>>,
    ) -> io::Result<Stream> {
        self.secure_offering(tcp, tls, &[]).await
    }

    /// The same, with a choice of protocols for the host.
    pub async fn secure_offering(
        &self,
        tcp: TcpStream,
        tls: Option<Arc<ClientConfig>>,
        alpn: &[&[u8]],
    ) -> io::Result<Stream> {
        let Some(tls) = tls else { return Ok(Stream::plain(tcp)) };
        let cork = SockRef::from(&tcp).try_clone().ok();
        let tcp = DelayedAcks::new(tcp, alpn.contains(&ALPN_HTTP2));
        let mut handshake = Box::pin(handshake(tls, &self.name, alpn, tcp)?);
        let corked = poll_fn(|context| {
            set_cork(&cork, true);
            let polled = handshake.as_mut().poll(context);
            set_cork(&cork, polled.is_ready());
            polled
        });
        let began_at = self.clock.elapsed();
        let stream = Stream::secured(corked.await?);
        self.pace.note_exchange(self.clock.elapsed() - began_at);
        Ok(Stream { cork, ..stream })
    }
}

impl Stream {
    /// Shakes hands with the host `name` at the far end of a proxy's tunnel, if there is `tls`.
    pub async fn secure_tunnel(
        tunnel: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        name: &str,
        tls: Option<Arc<ClientConfig>>,
        alpn: &[&[u8]],
    ) -> io::Result<Self> {
        let Some(tls) = tls else { return Ok(Self::plain(tunnel)) };
        let tunnel: Box<dyn Io> = Box::new(tunnel);
        Ok(Self::secured(Box::pin(handshake(tls, name, alpn, tunnel)?).await?))
    }

    pub fn alpn(&self) -> Option<&[u8]> {
        self.alpn.as_deref()
    }

    /// Writes wait with the end of the handshake, until the flag that this gives is cleared.
    pub fn stay_corked(&self) -> Arc<AtomicBool> {
        self.stays_corked.store(true, Ordering::Relaxed);
        self.stays_corked.clone()
    }

    fn plain(io: impl Io + 'static) -> Self {
        Self { io: Box::new(io), cork: None, stays_corked: Arc::default(), alpn: None }
    }

    fn secured(io: TlsStream<impl Io + 'static>) -> Self {
        Self { alpn: io.get_ref().1.alpn_protocol().map(Vec::from), ..Self::plain(io) }
    }
}

fn handshake<T: Io>(
    tls: Arc<ClientConfig>,
    name: &str,
    alpn: &[&[u8]],
    io: T,
) -> io::Result<Connect<T>> {
    let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned());
    let (name, alpn) = (name.map_err(io::Error::other)?, alpn.iter().map(|it| it.to_vec()));
    Ok(TlsConnector::from(tls).with_alpn(alpn.collect()).connect(name, io))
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
        // HTTP/2 keeps only the text of an error, so a TLS alert is put into words here.
        let explained = |error| tls::explain(&error).map_or(error, io::Error::other);
        Pin::new(&mut self.io).poll_read(context, buffer).map_err(explained)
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
        if !self.stays_corked.load(Ordering::Relaxed) {
            set_cork(&self.cork.take(), false);
        }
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
