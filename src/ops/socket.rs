//! Binding listening sockets.

use std::io;
use std::net::ToSocketAddrs;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;

use socket2::{SockAddr, Socket, Type};
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Address;

/// The kernel lowers this to its own limit. Clients wait here during a takeover.
const BACKLOG: i32 = 4096;

pub fn bind(address: &Address) -> io::Result<Socket> {
    let local: SockAddr = match address {
        Address::Tcp { host, port } => {
            // A name with several addresses is taken to mean its first IPv4 one.
            let found = (host.as_str(), *port).to_socket_addrs()?;
            let chosen = found.min_by_key(|address| address.is_ipv6());
            chosen.ok_or(io::ErrorKind::AddrNotAvailable)?.into()
        }
        Address::Unix(path) => {
            remove_if_abandoned(path)?;
            SockAddr::unix(path)?
        }
    };
    let socket = Socket::new(local.domain(), Type::STREAM, None)?;
    if local.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if !local.is_unix() {
        socket.set_reuse_address(true)?;
    }
    socket.bind(&local)?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// A listening socket of either kind, registered with the runtime.
pub enum Acceptor {
    Tcp(tokio::net::TcpListener),
    Unix(tokio::net::UnixListener),
}

impl Acceptor {
    pub fn new(socket: &Socket) -> io::Result<Acceptor> {
        let socket = socket.try_clone()?;
        if socket.local_addr()?.is_unix() {
            tokio::net::UnixListener::from_std(socket.into()).map(Acceptor::Unix)
        } else {
            tokio::net::TcpListener::from_std(socket.into()).map(Acceptor::Tcp)
        }
    }

    /// The next connection, non-blocking and free to move to another runtime.
    pub async fn accept(&self) -> io::Result<Socket> {
        Ok(match self {
            Acceptor::Tcp(listener) => listener.accept().await?.0.into_std()?.into(),
            Acceptor::Unix(listener) => listener.accept().await?.0.into_std()?.into(),
        })
    }
}

/// Removes a socket file that a killed process left, and never any other kind of file.
pub fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).is_err_and(refused) {
        std::fs::remove_file(path)?;
    }
    Ok(())
}

/// The name under which Twinspan processes on one machine find each other about `subject`.
pub fn private_name(subject: &str) -> io::Result<SocketAddr> {
    let name = format!("twinspan-{:016x}", xxh3_64(subject.as_bytes()));
    // An abstract name has the same scope as a port: the network namespace.
    #[cfg(target_os = "linux")]
    return <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name);
    #[cfg(not(target_os = "linux"))]
    return SocketAddr::from_pathname(std::env::temp_dir().join(name));
}

pub fn bind_private(name: &SocketAddr) -> io::Result<tokio::net::UnixListener> {
    if let Some(path) = name.as_pathname() {
        remove_if_abandoned(path)?;
    }
    let listener = UnixListener::bind_addr(name)?;
    listener.set_nonblocking(true)?;
    tokio::net::UnixListener::from_std(listener)
}
