//! What goes into a [`Pipeline`](super::Pipeline), and what comes out.

use crate::resp::{OwnedReply, Replies, Requests};

/// Commands that are written to the server in one piece, with no other batch between them.
pub struct Batch {
    pub requests: Requests,
    /// An empty buffer for the replies, so that its memory can be used again.
    pub replies: Replies,
    /// Once the replies pass this many bytes, the rest are read and thrown away.
    pub reply_limit: usize,
    pub witness: Option<Box<dyn Witness>>,
}

impl Batch {
    pub fn new(requests: Requests) -> Self {
        Self {
            requests,
            replies: Replies::new(),
            reply_limit: usize::MAX,
            witness: None,
        }
    }

    /// Ends the batch without sending it, and tells the witness.
    pub fn fail(self, failure: Failure) -> Outcome {
        self.conclude(Some(failure))
    }

    pub(super) fn conclude(self, failure: Option<Failure>) -> Outcome {
        let outcome = Outcome {
            requests: self.requests,
            replies: self.replies,
            failure,
        };
        if let Some(witness) = self.witness {
            witness.on_outcome(&outcome);
        }
        outcome
    }
}

/// Sees a batch from inside the connection's task, and so in the order in which the server runs it.
///
/// It is called even if whoever submitted the batch has stopped waiting.
pub trait Witness: Send {
    /// Called before any byte is written, once all batches of this turn are gathered.
    /// An error keeps the batch from being sent, and becomes [`Failure::Withheld`].
    fn before_send(&mut self) -> Result<(), String>;

    /// Called exactly once, before the submitter and any later batch's witness learn anything.
    fn on_outcome(self: Box<Self>, outcome: &Outcome);
}

#[derive(Debug)]
pub struct Outcome {
    /// The batch's commands, handed back.
    pub requests: Requests,
    /// The replies to the first commands; to all of them unless there is a failure.
    pub replies: Replies,
    /// What became of the commands that have no reply.
    pub failure: Option<Failure>,
}

impl Outcome {
    /// Whether every command was answered, and none with an error.
    #[inline]
    pub fn is_clean(&self) -> bool {
        self.failure.is_none() && !self.replies.has_error()
    }
}

#[derive(Clone, Debug)]
pub enum Failure {
    /// The server never got them: safe to send again. Holds the cause.
    NotSent(String),
    /// They may have run, or may still run. Holds the cause.
    Unknown(String),
    /// The server refused the login, protocol or database with this reply. Nothing was sent.
    Refused(OwnedReply),
    /// Twinspan would not send them. Holds the whole error for the client, code included.
    Withheld(String),
    /// They ran, but their replies were past the batch's limit.
    Overflow,
}

impl Failure {
    pub fn may_have_run(&self) -> bool {
        matches!(self, Self::Unknown(_) | Self::Overflow)
    }
}
