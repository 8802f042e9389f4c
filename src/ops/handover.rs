//! Passing listening sockets to a new process, for `twinspan run --take-over`.
//!
//! The socket itself changes hands and is never closed, so no connection is refused and none that
//! waits to be accepted is lost. Beside each listener is a Unix socket, its *desk*:
//!
//! ```text
//! old ──▶ new   the listener and its desk          both processes hold them now
//! old ◀── new   "leave", and whose the journal is  if the new one dies first, the old one goes on
//! old ──▶ new   end of stream, as the old one exits and frees the journal
//! ```

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{self, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::FdFlags;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use socket2::Socket;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::socket;
use crate::config::Address;

/// The version of the exchange, sent with the sockets.
const VERSION: u8 = 1;
const PATIENCE: Duration = Duration::from_secs(10);

/// What becomes of the old process's journal. It is sent as one byte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Journal {
    Inherited = 1,
    /// The new process has another, or none, so the old one ships what it can.
    Left = 2,
}

/// The process that asked us to leave. Dropping this tells it that we have.
pub struct Successor {
    pub journal: Journal,
    _line: UnixStream,
}

/// The process whose listener we took.
pub struct Predecessor(UnixStream);

impl Predecessor {
    pub async fn ask_to_leave(&mut self, journal: Journal) {
        // A failure means that it has left already.
        let _ = self.0.write_u8(journal as u8).await;
    }

    pub async fn gone(&mut self) {
        let _ = self.0.read_u8().await;
    }
}

pub struct Desk(UnixListener);

impl Desk {
    pub fn open(address: &Address) -> io::Result<Desk> {
        socket::bind_private(&desk_address(address)?).map(Desk)
    }

    pub fn is_attended(address: &Address) -> bool {
        desk_address(address).is_ok_and(|place| net::UnixStream::connect_addr(&place).is_ok())
    }

    /// Offers `listener` to whoever asks, until one of them tells us to leave.
    pub async fn attend(self, listener: Arc<Socket>, successors: mpsc::Sender<Successor>) {
        loop {
            let Ok((mut line, _)) = self.0.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let offered = send(&line, &[listener.as_fd(), self.0.as_fd()]).await;
            if offered.is_ok()
                && let Ok(byte) = line.read_u8().await
            {
                let journal = if byte == Journal::Inherited as u8 {
                    Journal::Inherited
                } else {
                    Journal::Left
                };
                let _ = successors
                    .send(Successor {
                        journal,
                        _line: line,
                    })
                    .await;
                return;
            }
        }
    }
}

/// Gets the listener at `address` from the Twinspan that has it, if there is one.
pub async fn take(address: &Address) -> io::Result<Option<(Socket, Desk, Predecessor)>> {
    let Ok(line) = net::UnixStream::connect_addr(&desk_address(address)?) else {
        return Ok(None);
    };
    line.set_nonblocking(true)?;
    let line = UnixStream::from_std(line)?;
    let [listener, desk] = tokio::time::timeout(PATIENCE, receive(&line)).await??;
    Ok(Some((
        listener.into(),
        Desk(UnixListener::from_std(desk.into())?),
        Predecessor(line),
    )))
}

async fn send(line: &UnixStream, sockets: &[BorrowedFd<'_>; 2]) -> io::Result<usize> {
    same_user(line)?;
    line.async_io(Interest::WRITABLE, || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(sockets));
        let message = [IoSlice::new(&[VERSION])];
        Ok(rustix::net::sendmsg(
            line,
            &message,
            &mut control,
            SendFlags::empty(),
        )?)
    })
    .await
}

async fn receive(line: &UnixStream) -> io::Result<[OwnedFd; 2]> {
    same_user(line)?;
    line.async_io(Interest::READABLE, || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut version = [0];
        rustix::net::recvmsg(
            line,
            &mut [IoSliceMut::new(&mut version)],
            &mut control,
            RecvFlags::empty(),
        )?;
        let sockets: Vec<OwnedFd> = match control.drain().next() {
            Some(RecvAncillaryMessage::ScmRights(sockets)) if version == [VERSION] => {
                sockets.collect()
            }
            _ => Vec::new(),
        };
        for socket in &sockets {
            rustix::io::fcntl_setfd(socket, FdFlags::CLOEXEC)?;
        }
        sockets
            .try_into()
            .map_err(|_| io::Error::other("the running process did not hand it over"))
    })
    .await
}

fn same_user(line: &UnixStream) -> io::Result<()> {
    if line.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::Error::other(
            "the running process belongs to another user",
        ));
    }
    Ok(())
}

fn desk_address(address: &Address) -> io::Result<SocketAddr> {
    socket::private_name(&address.to_string())
}
