//! From an accepted socket to a running session.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;

use super::{Session, Socket};
use crate::backend::{Stream, tune};
use crate::config::{Address, ServerTls};
use crate::proxy::server::{Incoming, Worker};
use crate::resp::encode;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

pub async fn serve(worker: Arc<Worker>, incoming: Incoming) {
    let shared = worker.shared.clone();
    let settings = shared.live.borrow().clone();
    let tls = settings
        .tls
        .as_ref()
        .filter(|_| matches!(incoming, Incoming::Tcp(_)));
    let Ok((stream, peer, local)) = register_socket(incoming) else {
        return shared.metrics.clients.reject();
    };

    // A place is taken before the handshake, so that handshakes count towards the limit.
    let Some(registration) = shared
        .clients
        .register(peer, local, settings.limits.max_clients)
    else {
        shared.metrics.clients.reject();
        if tls.is_none() {
            let mut socket = Socket::new(stream);
            encode::error(socket.output(), "ERR max number of clients reached");
            socket.close().await;
        }
        return;
    };
    let stream = match tls {
        None => stream,
        Some(tls) => match Box::pin(handshake(stream, tls)).await {
            Ok(stream) => stream,
            Err(error) => {
                tracing::debug!(client = %registration.client.peer, %error, "TLS handshake failed");
                return shared.metrics.clients.reject();
            }
        },
    };
    drop(settings);

    let connected = shared.metrics.clients.accept();
    let mut session = Session::new(worker, registration.client.clone(), Socket::new(stream));
    if shared.stopping.is_cancelled() {
        session.client.post(|_| {});
    }
    session.run().await;
    let mut socket = { session }.socket;
    socket.drain(&registration.client).await;
    drop((registration, connected));
    socket.close().await;
}

/// Hands the socket to this thread's runtime. Returns it with its peer's address and its own.
fn register_socket(incoming: Incoming) -> io::Result<(Stream, Address, Address)> {
    match incoming {
        Incoming::Tcp(socket) => {
            let socket = TcpStream::from_std(socket)?;
            tune(&socket)?;
            let (peer, local) = (socket.peer_addr()?.into(), socket.local_addr()?.into());
            Ok((Box::new(socket), peer, local))
        }
        Incoming::Unix(socket) => {
            let path = Address::Unix(
                socket
                    .local_addr()?
                    .as_pathname()
                    .map(Into::into)
                    .unwrap_or_default(),
            );
            Ok((Box::new(UnixStream::from_std(socket)?), path.clone(), path))
        }
    }
}

async fn handshake(stream: Stream, tls: &ServerTls) -> io::Result<Stream> {
    let accept = TlsAcceptor::from(tls.config.clone()).accept(stream);
    Ok(Box::new(
        tokio::time::timeout(HANDSHAKE_LIMIT, accept).await??,
    ))
}
