//! What a master says about its replication stream, and where in the stream one can begin.

use serde::{Deserialize, Serialize};

use super::imports::Imports;
use crate::replicate::capture::own::OwnConnections;
use crate::replicate::clock::now_micros;
use crate::resp::{Reply, Requests};
use crate::topology::Node;
use crate::topology::report::Info;

/// A place in a replication stream, between two commands and outside any transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    /// The replication id under which the bytes up to here were written.
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: u32,
    /// About when the stream was there, in microseconds since the Unix epoch. 0 if that is not known.
    #[serde(default)]
    pub time: u64,
    #[serde(default, skip_serializing_if = "Imports::is_empty")]
    pub imports: Imports,
}

#[derive(Clone, Debug, Default)]
pub struct Master {
    pub id: String,
    pub offset: u64,
    /// The stream that this one continues after a failover, and the offset at which they part.
    pub fork: Option<(String, u64)>,
    /// The lowest offset from which the backlog can continue. `None` while there is no backlog.
    pub oldest: Option<u64>,
    /// By the master's own clock, in Unix milliseconds.
    pub time: i64,
    /// How many keys it has evicted so far.
    pub evicted: u64,
}

impl Master {
    pub async fn ask(own: &OwnConnections, node: &Node) -> Result<Self, String> {
        Self::parse(
            own.call(node, &[b"INFO", b"server", b"stats", b"replication"])
                .await?
                .view(),
        )
    }

    /// The end of the stream. To know the database there, it is asked together with a write in
    /// database 0, which is the next thing in the stream. A Cluster has no other database.
    pub async fn end_of_stream(own: &OwnConnections, node: &Node) -> Result<Point, String> {
        let mut requests = Requests::of(&["MULTI"]);
        requests.push_args(&["INFO", "server", "replication"]);
        if !node.is_cluster {
            requests.push_args(&["SET", "__twinspan:capture:start", "1", "PX", "1"]);
        }
        requests.push_args(&["EXEC"]);
        let replies = own.run(node, requests).await?;
        if let Some(error) = replies.iter().find_map(Reply::error) {
            return Err(String::from_utf8_lossy(error).into_owned());
        }
        let master = Self::parse(
            replies
                .last()
                .and_then(|all| all.item(0))
                .ok_or("no reply")?,
        )?;
        Ok(Point {
            id: master.id,
            offset: master.offset,
            time: now_micros(),
            ..Point::default()
        })
    }

    fn parse(reply: Reply<'_>) -> Result<Self, String> {
        let info = Info(reply.text().unwrap_or_default());
        if info.get("role") != Some("master") {
            return Err("it is not a master".to_owned());
        }
        // Redis names the first byte that is wanted. A point is the count of bytes before it.
        let before = |name| info.number(name)?.checked_sub(1);
        let master = || {
            Some(Self {
                id: info.get("master_replid")?.to_owned(),
                offset: info.number("master_repl_offset")?,
                fork: info
                    .get("master_replid2")
                    .map(str::to_owned)
                    .zip(before("second_repl_offset")),
                oldest: before("repl_backlog_first_byte_offset"),
                time: (info.number("server_time_usec")? / 1000).cast_signed(),
                evicted: info.number("evicted_keys").unwrap_or(0),
            })
        };
        master().ok_or_else(|| "its INFO does not describe a replication stream".to_owned())
    }

    /// Its replication ids, the current one first.
    pub fn lineage(&self) -> impl Iterator<Item = &str> {
        let former = self.fork.as_ref().map(|(id, _)| id.as_str());
        [self.id.as_str()].into_iter().chain(former)
    }

    /// The replication id under which the bytes up to `offset` were written.
    pub fn id_at(&self, offset: u64) -> &str {
        match &self.fork {
            Some((id, fork)) if offset <= *fork => id,
            _ => &self.id,
        }
    }

    /// Whether the point lies in this master's history.
    pub fn passed(&self, point: &Point) -> bool {
        let shared = |(id, fork): &(String, u64)| point.id == *id && point.offset <= *fork;
        (point.id == self.id && point.offset <= self.offset)
            || self.fork.as_ref().is_some_and(shared)
    }

    /// The point, or the fork if the point lies past it on the branch that was given up.
    pub fn shared_part(&self, point: &Point) -> Point {
        match &self.fork {
            // A promoted master names the database before its first command.
            Some((id, fork)) if point.id == *id && point.offset > *fork => Point {
                offset: *fork,
                ..point.clone()
            },
            _ => point.clone(),
        }
    }

    pub fn can_resume(&self, point: &Point) -> bool {
        self.passed(point) && self.oldest.is_some_and(|oldest| oldest <= point.offset)
    }
}
