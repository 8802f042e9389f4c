//! Client connections and routing.
//!
//! ```text
//! socket ─▶ intake ─▶ wave ─▶ route ─▶ one batch per server ─▶ replies, in order ─▶ socket
//!              └────▶ a command with state or several servers: commands/, blocking/, pubsub/
//! ```
//!
//! Each client is one task, a `Session`, on one worker thread. It runs one *wave* at a time: the
//! commands that it has at hand. That is what makes program order and retries simple, while the
//! workers' shared connections still carry all clients' waves in few system calls.

mod blocking;
mod commands;
mod pubsub;
mod server;
mod session;
mod wave;

pub use server::{Incoming, Proxy};
