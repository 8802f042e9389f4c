//! What a switchover or a rejoin will do.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::config::Address;
use crate::topology::Node;
use crate::topology::markers::Presence;

#[derive(Debug, Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// What may be lost. A plan that has this needs the operator's consent.
    pub loss: Option<String>,
    /// What is left to the operator.
    pub notes: Vec<String>,
    /// In dual-write, the DC whose data the next primary must have.
    pub source_dc: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    /// Redis's `FAILOVER`. `address` is the target as its master knows it.
    HandOver {
        master: Arc<Node>,
        target: Arc<Node>,
        address: Option<Address>,
        timeout: Duration,
    },
    /// `FAILOVER ABORT`, for a handover that an interrupted run left waiting.
    Abort {
        master: Arc<Node>,
    },
    /// `REPLICAOF NO ONE`, with the epoch in the same breath.
    Promote {
        target: Arc<Node>,
        above: u64,
    },
    /// Writes an epoch for `dc` that is higher than `above`. The first node decides the matter.
    RecordEpoch {
        nodes: Vec<Arc<Node>>,
        dc: String,
        above: u64,
    },
    /// `REPLICAOF`, until the link is up.
    Follow {
        node: Arc<Node>,
        master: Arc<Node>,
    },
    /// `CONFIG REWRITE`, so that a restart keeps the roles.
    Persist {
        nodes: Vec<Arc<Node>>,
    },
    ClusterFailover {
        target: Arc<Node>,
        takeover: bool,
    },
    Sentinel(SentinelFailover),
    /// Has the proxies hold their writes back and deliver those that they have taken.
    Hold {
        keepers: Vec<Arc<Node>>,
        to: String,
        /// Those that ran when the plan was made. One that dies meanwhile may leave a backlog.
        proxies: Vec<Presence>,
        rounds: u32,
        timeout: Duration,
    },
    Release {
        keepers: Vec<Arc<Node>>,
    },
    /// Saves the keys of `node` that `primary` lacks or has otherwise.
    Rescue {
        node: Arc<Node>,
        primary: Arc<Node>,
        dir: PathBuf,
    },
}

#[derive(Debug, PartialEq)]
pub struct SentinelFailover {
    /// The first is asked to do it.
    pub sentinels: Vec<Arc<Node>>,
    pub name: String,
    /// `None` if it is gone.
    pub master: Option<Arc<Node>>,
    pub target: Arc<Node>,
    /// The other replicas, which Sentinel must not prefer.
    pub others: Vec<Arc<Node>>,
    pub timeout: Duration,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::HandOver { master, target, .. } => write!(
                f,
                "pause writes on {master}, let {target} catch up, and swap their roles (FAILOVER)"
            ),
            Step::Abort { master } => write!(f, "call off the handover by {master}"),
            Step::Promote { target, .. } => {
                write!(f, "promote {target} and record a new epoch there")
            }
            Step::RecordEpoch { dc, .. } => {
                write!(f, "record a new epoch, with DC {dc} as the primary")
            }
            Step::Follow { node, master } => write!(f, "make {node} a replica of {master}"),
            Step::Persist { .. } => write!(f, "save the new roles (CONFIG REWRITE)"),
            Step::ClusterFailover { target, takeover } => {
                let how = if *takeover { " TAKEOVER" } else { "" };
                write!(f, "promote {target} (CLUSTER FAILOVER{how})")
            }
            Step::Sentinel(SentinelFailover { master, target, .. }) => {
                if let Some(master) = master {
                    write!(f, "pause writes on {master}, and ")?;
                }
                write!(f, "have Sentinel promote {target}")
            }
            Step::Hold { to, .. } => write!(
                f,
                "hold writes on every proxy until DC {to} has all earlier ones"
            ),
            Step::Release { .. } => write!(f, "let writes go on"),
            Step::Rescue { node, dir, .. } => {
                write!(f, "save what only {node} has, in {}", dir.display())
            }
        }
    }
}
