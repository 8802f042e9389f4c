//! Why talking to a server failed.

use std::io;
use std::time::Duration;

use crate::resp::{MalformedReply, OwnedReply};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the server closed the connection")]
    Closed,
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error(transparent)]
    Malformed(#[from] MalformedReply),
    /// The server answered with an error: to the handshake, or to a checked call.
    #[error("{}", String::from_utf8_lossy(.0.view().error().unwrap_or_default()))]
    Refused(OwnedReply),
}

impl Error {
    /// The first word of the server's error, such as `WRONGPASS` or `LOADING`.
    pub fn code(&self) -> Option<&[u8]> {
        match self {
            Self::Refused(reply) => reply.view().error_code(),
            _ => None,
        }
    }
}
