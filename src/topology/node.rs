//! One server, and what the request path may ask about it without a lock.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use tokio::sync::Notify;

use crate::backend::{Connection, Endpoint, Error, Patience, Profile};
use crate::config::{Address, Login};

/// A moment on the logical clock that orders writes and replication offsets. The clock starts at
/// 1, so 0 stands for "before any write".
pub type Tick = u64;

/// A server as this proxy reaches it. When its DC, login or TLS settings change, a new `Node`
/// takes its place.
pub struct Node {
    /// Never reused within the process.
    pub id: u32,
    pub endpoint: Endpoint,
    pub dc: String,
    /// The proxy's own login, for discovery and replication.
    pub login: Option<Login>,
    /// Whether it is part of a Redis Cluster, whose replicas want `READONLY`.
    pub is_cluster: bool,
    caught_up: AtomicU64,
    up: AtomicBool,
    retired: AtomicBool,
    /// Has its probe run now rather than at the next interval.
    pub(super) wake: Notify,
}

impl Node {
    pub(super) fn new(
        endpoint: Endpoint,
        dc: String,
        login: Option<Login>,
        is_cluster: bool,
    ) -> Node {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        Node {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            endpoint,
            dc,
            login,
            is_cluster,
            caught_up: AtomicU64::new(0),
            up: AtomicBool::new(false),
            retired: AtomicBool::new(false),
            wake: Notify::new(),
        }
    }

    pub fn address(&self) -> &Address {
        &self.endpoint.address
    }

    /// Opens a connection under the proxy's own login.
    pub async fn connect(&self, patience: Patience) -> Result<Connection, Error> {
        Connection::open(&self.endpoint, &Profile::of(self.login.clone()), patience).await
    }

    /// The node has every write that was stamped with this tick or an earlier one. It is
    /// `Tick::MAX` for a primary that takes the writes, and can go down, as after a restart.
    pub fn caught_up(&self) -> Tick {
        self.caught_up.load(Ordering::Acquire)
    }

    /// Whether it answered its latest probe.
    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    /// Whether it has left the topology for good, so that idle connections to it can be closed.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }

    pub(super) fn set_caught_up(&self, tick: Tick) {
        self.caught_up.store(tick, Ordering::Release);
    }

    pub(super) fn set_up(&self, up: bool) {
        self.up.store(up, Ordering::Relaxed);
    }

    pub(super) fn retire(&self) {
        self.set_caught_up(0);
        self.retired.store(true, Ordering::Relaxed);
        self.wake.notify_one();
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Node) -> bool {
        self.id == other.id
    }
}

impl Eq for Node {}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in DC {}", self.address(), self.dc)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{} {self}", self.id)
    }
}
