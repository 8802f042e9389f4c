//! What a server says about itself in `INFO`.

use crate::config::Address;

/// The fields of an `INFO` reply.
#[derive(Clone, Copy)]
pub struct Info<'a>(pub &'a str);

impl<'a> Info<'a> {
    pub fn get(self, name: &str) -> Option<&'a str> {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    pub fn number(self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }
}

/// Reads `db0:keys=3,expires=1,…` as the database, its keys and those with a deadline.
pub fn database_line(line: &str) -> Option<(u32, u64, u64)> {
    let (db, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
    let (keys, rest) = rest.split_once(",expires=")?;
    Some((
        db.parse().ok()?,
        keys.parse().ok()?,
        rest.split(',').next()?.parse().ok()?,
    ))
}

/// From `INFO server`. It holds for as long as the connection does.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    pub run_id: String,
    pub version: String,
    /// `standalone`, `cluster` or `sentinel`.
    pub mode: String,
}

impl Identity {
    pub fn parse(info: Info<'_>) -> Identity {
        let version = match (info.get("valkey_version"), info.get("redis_version")) {
            (Some(version), _) => format!("valkey {version}"),
            (None, version) => format!("redis {}", version.unwrap_or("?")),
        };
        let mode = info.get("redis_mode").or(info.get("server_mode"));
        Identity {
            run_id: info.get("run_id").unwrap_or_default().into(),
            version,
            mode: mode.unwrap_or("standalone").into(),
        }
    }
}

/// A point in a replication stream. Offsets compare only under the same id. Chained replicas
/// share both with the master at the top.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

/// From `INFO replication`.
#[derive(Clone, Debug, PartialEq)]
pub struct Replication {
    pub position: Position,
    /// Where the stream that it followed before its last promotion or failover ended.
    pub previous: Position,
    /// `None` on a master.
    pub upstream: Option<Upstream>,
    /// A `FAILOVER` command is under way.
    pub handing_over: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub address: Address,
    pub link: Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Up,
    /// Cut off or resyncing, but still holding what it had.
    Down,
    /// Down, with nothing to serve: it has never synced, or refuses to serve stale data.
    DownAndEmpty,
}

impl Replication {
    pub fn parse(info: Info<'_>) -> Option<Replication> {
        let position = Position {
            id: info.get("master_replid").unwrap_or_default().into(),
            offset: info.number("master_repl_offset").unwrap_or(0),
        };
        let previous = Position {
            id: info.get("master_replid2").unwrap_or_default().into(),
            offset: (info.number("second_repl_offset")).map_or(0, |next| next.saturating_sub(1)),
        };
        let upstream = match info.get("role")? {
            "master" => None,
            _ => Some(Upstream {
                address: Address::tcp(
                    info.get("master_host")?,
                    info.get("master_port")?.parse().ok()?,
                ),
                link: if info.get("master_link_status") == Some("up") {
                    Link::Up
                } else if position.offset == 0
                    && info.get("master_link_down_since_seconds") == Some("-1")
                {
                    Link::DownAndEmpty
                } else {
                    Link::Down
                },
            }),
        };
        let failover = info.get("master_failover_state");
        Some(Replication {
            position,
            previous,
            upstream,
            handing_over: failover.is_some_and(|state| state != "no-failover"),
        })
    }

    pub fn is_master(&self) -> bool {
        self.upstream.is_none()
    }

    pub fn link(&self) -> Option<Link> {
        self.upstream.as_ref().map(|upstream| upstream.link)
    }

    /// Whether this master has every write that a node at `other` has.
    pub fn includes(&self, other: &Position) -> bool {
        other.id == self.position.id
            || (other.id == self.previous.id && other.offset <= self.previous.offset)
    }

    /// Whether it is connected, directly or through others, to the master that is at `master`.
    pub fn follows(&self, master: &Position) -> bool {
        self.link() == Some(Link::Up) && self.position.id == master.id
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replica(status: &str, down_since: i64, offset: u64) -> Replication {
        let text = format!(
            "# Replication\r\nrole:slave\r\nmaster_host:::1\r\nmaster_port:7000\r\n\
             master_link_status:{status}\r\nmaster_link_down_since_seconds:{down_since}\r\n\
             master_replid2:0000\r\nmaster_replid:abc\r\nmaster_repl_offset:{offset}\r\n"
        );
        Replication::parse(Info(&text)).unwrap()
    }

    #[test]
    fn a_replica_tells_its_master_and_position() {
        let replica = replica("up", 0, 42);
        assert_eq!(replica.position.id, "abc");
        assert_eq!(replica.position.offset, 42);
        assert_eq!(replica.upstream.unwrap().address.to_string(), "[::1]:7000");
    }

    #[test]
    fn an_empty_replica_differs_from_one_that_was_cut_off() {
        assert_eq!(replica("down", -1, 0).link(), Some(Link::DownAndEmpty));
        assert_eq!(replica("down", 3, 0).link(), Some(Link::Down));
        assert_eq!(replica("down", -1, 900).link(), Some(Link::Down));
    }

    #[test]
    fn valkey_is_told_from_redis() {
        let info = Info("redis_version:7.2.4\r\nvalkey_version:9.1.2\r\nserver_mode:cluster\r\n");
        let identity = Identity::parse(info);
        assert_eq!(identity.version, "valkey 9.1.2");
        assert_eq!(identity.mode, "cluster");
    }
}
