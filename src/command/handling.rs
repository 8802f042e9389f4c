//! The commands that cannot simply be passed to one server over a shared connection.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    Plain,
    /// Plain on one shard; on a Cluster, cut into one command per slot. Each key brings `width`
    /// arguments.
    PerSlot {
        width: usize,
        merge: Merge,
    },
    /// Sent to several servers.
    Broadcast {
        reach: Reach,
        merge: Merge,
    },
    Blocking(TimeoutArg),
    /// `WAIT` and `WAITAOF`.
    Wait,
    Scan,
    /// `HSCAN`, `SSCAN` and `ZSCAN`.
    ScanKey,
    Keys,
    RandomKey,
    Info,
    /// `CLUSTER`, `READONLY`, `READWRITE` and `ASKING`: the proxy presents one plain server.
    Cluster,
    Auth,
    Hello,
    Select,
    Reset,
    Quit,
    Client(ClientCommand),
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Subscribe(Channels),
    Unsubscribe(Channels),
    Monitor,
    /// Would take over the connection that it is sent on, so it is refused whatever the deny list says.
    Hijack,
    /// The start of an HTTP request, which a web page can make a browser send.
    Http,
}

/// How the replies of several servers become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// They are all alike.
    First,
    Sum,
    /// One array, in the order of the keys.
    ByKey,
    /// Arrays of 0 and 1: 1 where all have 1.
    AllTrue,
    /// One array, without repeats.
    Union,
    /// Arrays of names and counts, summed by name.
    SumByName,
    /// `SCRIPT KILL`: one success is enough.
    AnySuccess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// One server of each shard.
    Shards,
    /// Replicas too, for what Redis does not replicate.
    Nodes,
}

/// Where a blocking command has its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeoutArg {
    /// In seconds, first.
    First,
    /// In seconds, last.
    Last,
    /// In milliseconds, last.
    LastMillis,
    /// In milliseconds after `BLOCK`. Without that word the command does not block.
    Block,
    /// A module's command.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channels {
    Plain,
    Pattern,
    Shard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCommand {
    Id,
    SetName,
    GetName,
    SetInfo,
    Info,
    List,
    Kill,
    Unblock,
    Reply,
    Tracking,
    Caching,
    /// `GETREDIR` and `TRACKINGINFO`.
    TrackingState,
    /// A switch that would stick to a shared connection, such as `NO-EVICT`.
    Switch,
}

impl Handling {
    /// Known before, or without, the server describing them.
    pub(super) const ALWAYS_KNOWN: &[&str] = &[
        "post",
        "host:",
        "quit",
        "reset",
        "auth",
        "hello",
        "ping",
        "select",
        "multi",
        "exec",
        "discard",
        "watch",
        "client|setinfo",
    ];

    pub(super) fn of(name: &str) -> Self {
        let shards = |merge| Self::Broadcast {
            reach: Reach::Shards,
            merge,
        };
        let nodes = |merge| Self::Broadcast {
            reach: Reach::Nodes,
            merge,
        };
        match name {
            "mget" => Self::PerSlot {
                width: 1,
                merge: Merge::ByKey,
            },
            "mset" => Self::PerSlot {
                width: 2,
                merge: Merge::First,
            },
            "del" | "unlink" | "exists" | "touch" => Self::PerSlot {
                width: 1,
                merge: Merge::Sum,
            },

            "dbsize" => shards(Merge::Sum),
            "flushdb" | "flushall" | "function|load" | "function|delete" | "function|flush"
            | "function|restore" | "config|set" | "config|resetstat" | "config|rewrite"
            | "save" | "bgsave" | "bgrewriteaof" | "client|pause" | "client|unpause" => {
                shards(Merge::First)
            }
            "script|exists" => shards(Merge::AllTrue),
            "pubsub|channels" | "pubsub|shardchannels" => shards(Merge::Union),
            "pubsub|numsub" | "pubsub|shardnumsub" => shards(Merge::SumByName),
            "pubsub|numpat" => shards(Merge::Sum),
            "script|load" | "script|flush" | "acl|setuser" | "acl|deluser" => nodes(Merge::First),
            "script|kill" | "function|kill" => nodes(Merge::AnySuccess),

            "blpop" | "brpop" | "brpoplpush" | "blmove" | "bzpopmin" | "bzpopmax" => {
                Self::Blocking(TimeoutArg::Last)
            }
            "blmpop" | "bzmpop" => Self::Blocking(TimeoutArg::First),
            "xread" | "xreadgroup" => Self::Blocking(TimeoutArg::Block),
            "wait" | "waitaof" => Self::Wait,

            "scan" => Self::Scan,
            "hscan" | "sscan" | "zscan" => Self::ScanKey,
            "keys" => Self::Keys,
            "randomkey" => Self::RandomKey,
            "info" => Self::Info,
            "readonly" | "readwrite" | "asking" | "cluster" => Self::Cluster,
            _ if name.starts_with("cluster|") => Self::Cluster,

            "auth" => Self::Auth,
            "hello" => Self::Hello,
            "select" => Self::Select,
            "reset" => Self::Reset,
            "quit" => Self::Quit,
            "multi" => Self::Multi,
            "exec" => Self::Exec,
            "discard" => Self::Discard,
            "watch" => Self::Watch,
            "unwatch" => Self::Unwatch,

            "subscribe" => Self::Subscribe(Channels::Plain),
            "psubscribe" => Self::Subscribe(Channels::Pattern),
            "ssubscribe" => Self::Subscribe(Channels::Shard),
            "unsubscribe" => Self::Unsubscribe(Channels::Plain),
            "punsubscribe" => Self::Unsubscribe(Channels::Pattern),
            "sunsubscribe" => Self::Unsubscribe(Channels::Shard),
            "monitor" => Self::Monitor,

            "sync" | "psync" | "replconf" | "script|debug" | "client|import-source" => Self::Hijack,
            "post" | "host:" => Self::Http,
            _ => name
                .strip_prefix("client|")
                .and_then(ClientCommand::of)
                .map_or(Self::Plain, Self::Client),
        }
    }
}

impl ClientCommand {
    fn of(subcommand: &str) -> Option<Self> {
        Some(match subcommand {
            "id" => Self::Id,
            "setname" => Self::SetName,
            "getname" => Self::GetName,
            "setinfo" => Self::SetInfo,
            "info" => Self::Info,
            "list" => Self::List,
            "kill" => Self::Kill,
            "unblock" => Self::Unblock,
            "reply" => Self::Reply,
            "tracking" => Self::Tracking,
            "caching" => Self::Caching,
            "getredir" | "trackinginfo" => Self::TrackingState,
            "no-evict" | "no-touch" | "capa" => Self::Switch,
            _ => return None,
        })
    }
}
