//! Asks a remote's primaries questions, one round trip at a time.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::batch::GUARD;
use super::checkpoint::{Checkpoints, Stored, Value};
use super::layout::{Lane, Layout};
use super::stop::Stop;
use crate::backend::{Connection, Patience, Profile};
use crate::journal::Position;
use crate::replicate::own_keys::STREAMS;
use crate::resp::{Replies, Reply, Requests};
use crate::topology::{Deployment, Node};

pub struct Remote {
    pub layout: Layout,
    pub primaries: Vec<Primary>,
}

pub struct Primary {
    pub node: Arc<Node>,
    patience: Patience,
    connection: Option<Connection>,
}

impl Primary {
    /// Hands over the connection. Later questions open another.
    pub async fn take_connection(&mut self) -> Result<Connection, Stop> {
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        let profile = Profile::of(self.node.login.clone());
        let opened = Connection::open(&self.node.endpoint, &profile, self.patience).await;
        opened.map_err(|error| Stop::Trouble(format!("{}: {error}", self.node.address())))
    }

    pub async fn ask(&mut self, requests: &Requests) -> Result<Replies, Stop> {
        let mut connection = self.take_connection().await?;
        let replies = connection.pipeline(requests).await;
        self.connection = Some(connection);
        replies.map_err(|error| Stop::Trouble(format!("{}: {error}", self.node.address())))
    }

    /// As [`Self::ask`], but an error reply ends the session.
    pub async fn demand(&mut self, requests: &Requests) -> Result<Replies, Stop> {
        let replies = self.ask(requests).await?;
        let error = replies.iter().find(|reply| reply.is_error());
        error.map(Stop::refused).map_or(Ok(replies), Err)
    }
}

impl Remote {
    /// It connects only when it is asked something.
    pub fn new(deployment: &Deployment, patience: Patience) -> Result<Self, Stop> {
        let nodes = deployment
            .primaries()
            .map_err(|missing| match missing.wait {
                true => Stop::Again(missing.message),
                false => Stop::Trouble(missing.message),
            })?;
        let primary = |node| Primary {
            node,
            patience,
            connection: None,
        };
        Ok(Self {
            layout: Layout::of(deployment),
            primaries: nodes.into_iter().map(primary).collect(),
        })
    }

    /// Fills in `checkpoints` from all shards at once.
    pub async fn read<T: Value>(
        &mut self,
        mut checkpoints: Checkpoints<T>,
    ) -> Result<Checkpoints<T>, Stop> {
        let layout = &self.layout;
        let asking = self
            .primaries
            .iter_mut()
            .enumerate()
            .map(|(shard, primary)| {
                let mut requests = Requests::new();
                for lane in layout.lanes_of(shard) {
                    requests.push_args(&[b"GET".as_slice(), &checkpoints.key(lane)]);
                }
                // Where any of these is not allowed, the writes would run without a guard.
                for command in ["UNWATCH", "MULTI", "EXEC"] {
                    requests.push_args(&[command]);
                }
                requests.push_args(&["EVAL", GUARD, "0"]);
                async move { primary.ask(&requests).await }
            });
        for (shard, replies) in try_join_all(asking).await?.iter().enumerate() {
            let mut replies = replies.iter();
            for (lane, reply) in layout.lanes_of(shard).zip(&mut replies) {
                checkpoints[lane] = match reply.error_code() {
                    Some(b"MOVED" | b"ASK") if layout.is_cluster() => Stored::Unknown,
                    Some(_) => return Err(Stop::refused(reply)),
                    None if reply.is_nil() => Stored::Missing,
                    None => reply.bytes().and_then(Stored::decode).ok_or_else(|| {
                        let key = checkpoints.key(lane).escape_ascii().to_string();
                        Stop::Trouble(format!(
                            "its key {key} is not a checkpoint that this release can read"
                        ))
                    })?,
                };
            }
            if let Some(error) = replies.find(|reply| reply.is_error()) {
                return Err(Stop::refused(error));
            }
        }
        Ok(checkpoints)
    }

    /// Gives a lane its first checkpoint, so that a missing one means something from then on.
    pub async fn establish(
        &mut self,
        checkpoints: &mut Checkpoints<Position>,
        lane: Lane,
        at: Position,
    ) -> Result<(), Stop> {
        checkpoints[lane] = Stored::At(at);
        let (key, value) = (checkpoints.key(lane), checkpoints[lane].to_bytes());
        let set = Requests::of(&[b"SET".as_slice(), &key, &value, b"NX"]);
        let replies = self.primaries[self.layout.shard_of(lane)]
            .demand(&set)
            .await?;
        match replies.last() {
            Some(reply) if reply.is_ok() => Ok(()),
            _ => Err(Stop::overtaken()),
        }
    }

    /// Notes a stream, so that its checkpoints can be found once it has ended. If that is refused,
    /// the proxy that does the repairs makes up for it.
    pub async fn list_stream(&mut self, id: &str, origin: &str) -> Result<(), Stop> {
        let shard = self
            .layout
            .shard_of(self.layout.lane_of(STREAMS.as_bytes()));
        let note = Requests::of(&["HSETNX", STREAMS, id, origin]);
        self.primaries[shard].ask(&note).await.map(drop)
    }

    /// A node's own line in `CLUSTER NODES` lists such slots in brackets.
    pub async fn is_moving_slots(&mut self, shard: usize) -> Result<bool, Stop> {
        if !self.layout.is_cluster() {
            return Ok(false);
        }
        let question = Requests::of(&["CLUSTER", "NODES"]);
        let nodes = self.primaries[shard].demand(&question).await?;
        let nodes = nodes.last().and_then(Reply::text).unwrap_or_default();
        Ok(nodes.contains("->-") || nodes.contains("-<-"))
    }

    pub async fn has_database(&mut self, db: u32) -> Result<bool, Stop> {
        let mut requests = Requests::of(&["SELECT", &db.to_string()]);
        requests.push_args(&["SELECT", "0"]);
        let replies = self.primaries[0].ask(&requests).await?;
        match replies.get(0).filter(|reply| reply.is_error()) {
            None => Ok(true),
            Some(error) if error.error_code() == Some(b"ERR") => Ok(false),
            Some(error) => Err(Stop::refused(error)),
        }
    }
}
