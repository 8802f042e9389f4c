//! Why the reconciler could not go on.

use crate::backend;
use crate::resp::Reply;
use crate::topology::Unavailable;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error("{node}: {error}")]
    Server { node: String, error: backend::Error },
    #[error("DC {dc} answered: {message}")]
    Refused { dc: String, message: String },
    #[error("DC {dc} has no database {db}")]
    NoDatabase { dc: String, db: u32 },
    #[error("{what} in DC {dc} is in a format that this release cannot read")]
    Format { dc: String, what: &'static str },
    #[error("the proxy on {host} (source {id}) has not confirmed that DC {dc} has its writes")]
    Undelivered {
        id: String,
        host: String,
        dc: String,
    },
    #[error(
        "the proxy on {host} (source {id}) is silent, and its journal may hold undelivered \
         writes: start it, or if it is gone for good run `twinspan retire {id}`"
    )]
    Silent { id: String, host: String },
    #[error("cannot write the conflict log: {0}")]
    ConflictLog(std::io::Error),
    #[error("{0}")]
    Usage(String),
}

impl Error {
    pub(super) fn refused(dc: &str, reply: Reply<'_>) -> Self {
        Self::Refused {
            dc: dc.to_owned(),
            message: error_text(reply),
        }
    }

    /// Whether a failover or a reconnect may put it right within seconds.
    pub(super) fn may_pass(&self) -> bool {
        const PASSING: [&str; 8] = [
            "LOADING",
            "BUSY",
            "READONLY",
            "MASTERDOWN",
            "CLUSTERDOWN",
            "TRYAGAIN",
            "MOVED",
            "ASK",
        ];
        match self {
            Self::Unavailable(_) | Self::Server { .. } => true,
            Self::Refused { message, .. } => PASSING.iter().any(|code| message.starts_with(code)),
            _ => false,
        }
    }
}

/// An error reply as text. It can quote a user's key, so it is escaped.
pub(super) fn error_text(reply: Reply<'_>) -> String {
    match reply.error() {
        Some(text) => String::from_utf8_lossy(text).replace(char::is_control, "?"),
        None => "an unexpected reply".to_owned(),
    }
}
