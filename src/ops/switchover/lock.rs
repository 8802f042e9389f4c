//! Keeps two switchovers from running at once.
//!
//! The lock is a named connection to every server that answers. Whoever names its connection and
//! then sees another such name backs off, so two can never both go on. Unlike a key, this works on
//! replicas and paused masters, and ends the moment its process is killed.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::task::JoinSet;

use super::clients::Connected;
use super::survey::servers;
use crate::backend::Connection;
use crate::config::Settings;
use crate::resp::Requests;
use crate::topology::{Topology, patience};

const NAME: &str = "twinspan-switchover/1/";
const HEARTBEAT: Duration = Duration::from_secs(1);

pub struct Lock {
    _heartbeats: JoinSet<()>,
}

impl Lock {
    pub async fn take(settings: &Settings, topology: &Topology) -> Result<Lock> {
        let name = format!("{NAME}{:x}", fastrand::u64(..));
        let mut claim = Requests::of(&["CLIENT", "SETNAME", &name]);
        claim.push_args(&["CLIENT", "LIST", "TYPE", "normal"]);
        let mut heartbeats = JoinSet::new();
        // All go in the same order, so that one of two gets through.
        for node in servers(&topology.routes()) {
            if !node.is_up() {
                continue;
            }
            let context = || format!("cannot take the switchover lock on {node}");
            let mut connection = (node.connect(patience(settings)).await).with_context(context)?;
            let replies = (connection.pipeline_checked(&claim).await).with_context(context)?;
            let list = replies.last().and_then(|reply| reply.text());
            let rival = Connected::list(list.unwrap_or_default())
                .find(|client| client.name.starts_with(NAME) && client.name != name);
            if let Some(rival) = rival {
                bail!(
                    "another switchover or rejoin is running, from {}",
                    rival.address
                );
            }
            heartbeats.spawn(beat(connection));
        }
        Ok(Lock {
            _heartbeats: heartbeats,
        })
    }
}

/// A connection that falls silent no longer counts, in case its machine is lost.
async fn beat(mut connection: Connection) {
    // A server that loads a snapshot answers late, and with an error.
    connection.set_silence(Duration::from_secs(3600));
    while connection.pipeline(&Requests::of(&["PING"])).await.is_ok() {
        tokio::time::sleep(HEARTBEAT).await;
    }
}
