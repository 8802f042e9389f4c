//! What a command is: flags, keys, fan-out, effect.
//!
//! Flags and key positions come from the server's `COMMAND` reply, so that new versions and modules
//! work. Only [`Handling`] is our own table.

mod catalog;
pub mod effect;
mod handling;
mod keys;
mod spec;

pub use catalog::{Catalog, LastLookup};
pub use handling::{Channels, ClientCommand, Handling, Merge, Reach, TimeoutArg};
pub use keys::Keys;
pub use spec::{Access, Spec};

/// Twinspan's own keys start with this. Clients can neither list nor write them.
pub const RESERVED_PREFIX: &str = "__twinspan:";

#[inline]
pub fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX.as_bytes())
}
