//! Connections for capture's own commands, under the proxy's login.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::backend::{Batch, Failure, Outcome, Patience, Pipeline, PipelineOptions, Profile};
use crate::config::Live;
use crate::resp::{OwnedReply, Replies, Requests};
use crate::topology::Node;

const IDLE_LIMIT: std::time::Duration = std::time::Duration::from_secs(60);

pub struct OwnConnections {
    live: Live,
    /// Callers may be workers, whose runtimes stop first.
    runtime: Handle,
    by_node_and_db: Mutex<HashMap<(u32, u32), Pipeline>>,
}

impl OwnConnections {
    pub fn new(live: Live) -> Arc<Self> {
        Arc::new(Self {
            live,
            runtime: Handle::current(),
            by_node_and_db: Mutex::default(),
        })
    }

    pub fn pipeline(&self, node: &Node, db: u32) -> Pipeline {
        let mut open = self.by_node_and_db.lock();
        open.retain(|_, pipeline| !pipeline.is_closed());
        let connect = || {
            let _runtime = self.runtime.enter();
            let options = PipelineOptions {
                patience: Patience::of(&self.live.borrow()),
                blocking: false,
                idle_limit: Some(IDLE_LIMIT),
                pushes: None,
            };
            let profile = Profile {
                db,
                ..Profile::of(node.login.clone())
            };
            Pipeline::open(node.endpoint.clone(), profile, options)
        };
        open.entry((node.id, db)).or_insert_with(connect).clone()
    }

    /// Runs commands in database 0. Error replies are returned among the others.
    pub async fn run(&self, node: &Node, requests: Requests) -> Result<Replies, String> {
        answered(self.pipeline(node, 0).submit(Batch::new(requests)).await)
    }

    /// Runs one command in database 0. An error reply becomes the error.
    pub async fn call(&self, node: &Node, args: &[&[u8]]) -> Result<OwnedReply, String> {
        let replies = self.run(node, Requests::of(args)).await?;
        let reply = replies.last().ok_or("no reply")?;
        match reply.error() {
            Some(error) => Err(String::from_utf8_lossy(error).into_owned()),
            None => Ok(reply.to_owned()),
        }
    }
}

/// All replies, or why some are missing.
pub fn answered(outcome: Outcome) -> Result<Replies, String> {
    match outcome.failure {
        None => Ok(outcome.replies),
        Some(Failure::NotSent(cause) | Failure::Unknown(cause) | Failure::Withheld(cause)) => {
            Err(cause)
        }
        Some(Failure::Refused(reply)) => Err(crate::backend::Error::Refused(reply).to_string()),
        Some(Failure::Overflow) => Err("the replies are too large".to_owned()),
    }
}
