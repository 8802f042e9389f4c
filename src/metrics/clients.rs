//! How many clients there are, and what became of those who came.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

#[derive(Default)]
pub struct Clients {
    connected: Arc<AtomicU64>,
    blocked: Arc<AtomicU64>,
    accepted: AtomicU64,
    rejected: AtomicU64,
    dropped: AtomicU64,
}

impl Clients {
    /// Counts a client as accepted, and as connected while the result is held.
    pub fn accept(&self) -> Held {
        self.accepted.fetch_add(1, Relaxed);
        Held::new(&self.connected)
    }

    /// Counts a client as blocked while the result is held.
    pub fn block(&self) -> Held {
        Held::new(&self.blocked)
    }

    /// A client was turned away: too many clients, protected mode, a failed handshake.
    pub fn reject(&self) {
        self.rejected.fetch_add(1, Relaxed);
    }

    /// A client was disconnected for passing a limit.
    pub fn drop_over_limit(&self) {
        self.dropped.fetch_add(1, Relaxed);
    }

    pub fn counts(&self) -> ClientCounts {
        ClientCounts {
            connected: self.connected.load(Relaxed),
            blocked: self.blocked.load(Relaxed),
            accepted: self.accepted.load(Relaxed),
            rejected: self.rejected.load(Relaxed),
            dropped: self.dropped.load(Relaxed),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClientCounts {
    pub connected: u64,
    pub blocked: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub dropped: u64,
}

/// Keeps a gauge one higher until it is dropped.
#[must_use]
pub struct Held(Arc<AtomicU64>);

impl Held {
    fn new(gauge: &Arc<AtomicU64>) -> Held {
        gauge.fetch_add(1, Relaxed);
        Held(gauge.clone())
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
