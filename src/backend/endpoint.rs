//! Where a server is, and opening a socket to it.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use crate::config::{Address, ClientTls};

/// A TCP or Unix socket, with or without TLS.
pub trait Transport: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Transport for T {}

pub type Stream = Box<dyn Transport>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: Address,
    pub tls: Option<ClientTls>,
}

impl Endpoint {
    pub fn plain(address: Address) -> Self {
        Self { address, tls: None }
    }

    /// Opens a socket, resolving a host name afresh.
    pub async fn connect(&self) -> io::Result<Stream> {
        let (host, port) = match &self.address {
            Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Address::Tcp { host, port } => (host, *port),
        };
        let socket = TcpStream::connect((host.as_str(), port)).await?;
        // Dialling a dead local port can be given that very port as its source, and then succeeds.
        if socket.local_addr()? == socket.peer_addr()? {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        tune(&socket)?;
        let Some(tls) = &self.tls else {
            return Ok(Box::new(socket));
        };
        let name = tls.name_for(&self.address).map_err(io::Error::other)?;
        Ok(Box::new(
            TlsConnector::from(tls.config.clone())
                .connect(name, socket)
                .await?,
        ))
    }
}

/// Sends small frames at once, and notices a peer that vanished while the socket was idle.
pub fn tune(socket: &TcpStream) -> io::Result<()> {
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(5));
    SockRef::from(socket).set_tcp_keepalive(&keepalive)?;
    socket.set_nodelay(true)
}
