//! The Redis protocol: bytes to frames and back.
//!
//! The scanners only find where frames and arguments lie, so the original bytes can be forwarded.
//! [`Request`] and [`Reply`] are views of such bytes; [`Requests`] and [`Replies`] own a run of them.

pub mod encode;
mod inline;
mod number;
mod replies;
mod reply;
mod reply_scanner;
mod request;
mod request_scanner;
#[cfg(test)]
mod tests;
mod unread;
pub mod warm;

pub use number::parse_int;
pub use replies::Replies;
pub use reply::{OwnedReply, Reply};
pub use reply_scanner::{MalformedReply, ReplyScanner};
pub use request::{Request, Requests};
pub use request_scanner::{ProtocolError, RequestLimits, RequestScanner};
pub use unread::Unread;

/// The Cluster slot of a key, honouring hash tags.
pub use redis_protocol::redis_keyslot as key_slot;

/// The number of slots in a Cluster.
pub const SLOTS: usize = 16384;

/// The protocol version that a connection has chosen with `HELLO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}
