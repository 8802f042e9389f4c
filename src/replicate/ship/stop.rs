//! Why a session with a remote ends.

use super::verdict::summary;
use crate::backend;
use crate::config::Address;
use crate::resp::Reply;
use crate::topology::Redirect;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stop {
    /// Part of normal life: reading the checkpoints again should settle it.
    #[error("{0}")]
    Again(String),
    #[error("slot {slot} has moved to {to}")]
    Moved { slot: u16, to: Address },
    /// The remote owed a reply and stayed silent.
    #[error("{0}")]
    Silent(String),
    /// Something that an operator should hear of at once.
    #[error("{0}")]
    Trouble(String),
}

impl Stop {
    /// For an error reply.
    pub fn refused(error: Reply<'_>) -> Self {
        let text = summary(error);
        let moved = || {
            let redirect = Redirect::parse(error.error()?).filter(|it| it.is_lasting)?;
            // An address that nobody has makes the topology read the slots again.
            let unknown = || Address::tcp("?", redirect.port);
            Some(Self::Moved {
                slot: redirect.slot,
                to: redirect.address().unwrap_or_else(unknown),
            })
        };
        match error.error_code() {
            Some(b"MOVED" | b"ASK" | b"TRYAGAIN") => moved().unwrap_or_else(Self::migrating),
            _ => Self::Trouble(format!("it answers: {text}")),
        }
    }

    /// Another connection has moved the checkpoint: a dead one, or another proxy's.
    pub fn overtaken() -> Self {
        Self::Again("its checkpoint keeps changing".into())
    }

    pub fn migrating() -> Self {
        Self::Again("a slot that has writes waiting is being moved".into())
    }

    pub fn failed(node: &Address, error: &backend::Error) -> Self {
        let message = format!("{node}: {error}");
        match error {
            backend::Error::Timeout(_) => Self::Silent(message),
            _ => Self::Trouble(message),
        }
    }

    pub fn is_routine(&self) -> bool {
        matches!(self, Self::Again(_) | Self::Moved { .. })
    }
}
