//! Twinspan: a Redis proxy for more than one data centre (DC).
//!
//! `docs/architecture.md` follows a request through the modules, and says what each is for.
//! The product is the binary. What is public here serves its tests and fuzz targets.

mod backend;
pub mod cli;
mod command;
mod config;
mod journal;
mod metrics;
mod ops;
mod proxy;
mod replicate;
mod resp;
mod topology;

/// The readers of untrusted bytes, for the fuzz targets.
pub mod fuzz {
    pub use crate::journal::walk_bytes;
    pub use crate::resp::{
        ProtocolError, Reply, ReplyScanner, RequestLimits, RequestScanner, Requests,
    };
}
