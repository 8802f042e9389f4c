//! Twinspan: a Redis proxy for more than one data centre (DC).
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `resp`, `config`, `metrics` | bytes to frames; file to validated settings; counters and histograms |
//! | `command` | what a command is: flags, keys, fan-out, effect |
//! | `backend` | connections to one server |
//! | `topology` | which server has which role, slots, DC and lag |
//! | `journal` | records on disk; knows nothing of Redis |
//! | `replicate` | capture writes, ship them, reconcile the DCs |
//! | `proxy` | client connections and routing |
//! | `ops` | reload, switchover, checks, admin HTTP |
//! | `cli` | arguments and output |
//!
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
