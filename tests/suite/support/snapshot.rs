//! All the data of a deployment, read by content: equal values can have different `DUMP` bytes.

use std::collections::{BTreeMap, BTreeSet};

use super::{Client, Cluster, Command, Connectable, Redis, SentinelGroup, Value, wait_for};

/// A deployment whose data can be read directly.
pub trait Dataset {
    /// One server per shard.
    fn shards(&self) -> Vec<&Redis>;

    /// Leaves out Twinspan's own keys.
    fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for shard in self.shards() {
            snapshot.add_server(&mut shard.client());
        }
        snapshot
    }
}

impl Dataset for Redis {
    fn shards(&self) -> Vec<&Redis> {
        vec![self]
    }
}

impl Dataset for Cluster {
    fn shards(&self) -> Vec<&Redis> {
        self.masters()
    }
}

impl Dataset for SentinelGroup {
    fn shards(&self) -> Vec<&Redis> {
        vec![self.master()]
    }
}

/// Waits until both hold the same keys, values, deadlines, stream groups and functions.
#[track_caller]
pub fn assert_converges(left: &impl Dataset, right: &impl Dataset) {
    await_equal(|| [left.snapshot(), right.snapshot()]);
}

/// The same for a copy made from a replication stream, which leaves out some consumers that hold
/// nothing. A server's own replicas lack those too.
#[track_caller]
pub fn assert_replicates(left: &impl Dataset, right: &impl Dataset) {
    await_equal(|| [left.snapshot(), right.snapshot()].map(Snapshot::without_idle_consumers));
}

#[track_caller]
fn await_equal(look: impl Fn() -> [Snapshot; 2]) {
    wait_for(|| {
        let [left, right] = look();
        match &left.differences(&right)[..] {
            [] => Ok(()),
            all => Err(format!(
                "{} differences:\n{}",
                all.len(),
                all[..all.len().min(10)].join("\n")
            )),
        }
    });
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub kind: String,
    pub content: Value,
    /// In Unix milliseconds.
    pub deadline: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// By database and key.
    pub keys: BTreeMap<(u32, Vec<u8>), Entry>,
    /// The code of each function library.
    pub libraries: BTreeSet<String>,
}

impl Snapshot {
    /// One line for each key that differs.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let names: BTreeSet<_> = self.keys.keys().chain(other.keys.keys()).collect();
        let mut lines = Vec::new();
        for name @ (db, key) in names {
            let (left, right) = (self.keys.get(name), other.keys.get(name));
            if left != right {
                let key = key.escape_ascii();
                lines.push(format!("db {db} \"{key}\":\n  {left:?}\n  {right:?}"));
            }
        }
        let libraries = self.libraries.symmetric_difference(&other.libraries);
        lines.extend(libraries.map(|code| format!("a library on one side only: {code}")));
        lines
    }

    /// Keeps only whether a key has a deadline, for servers that ran `EXPIRE` at different times.
    pub fn blur_deadlines(mut self) -> Self {
        for entry in self.keys.values_mut() {
            entry.deadline = entry.deadline.map(|_| 0);
        }
        self
    }

    /// Drops each stream group's list of consumers. Those with pending entries still show there.
    fn without_idle_consumers(mut self) -> Self {
        for entry in self
            .keys
            .values_mut()
            .filter(|entry| entry.kind == "stream")
        {
            for group in parts(&mut parts(&mut entry.content)[2]) {
                parts(group).remove(2);
            }
        }
        self
    }

    fn add_server(&mut self, client: &mut Client) {
        let keyspace = client.ok("INFO keyspace").text();
        let number = |line: &str| line.strip_prefix("db")?.split(':').next()?.parse().ok();
        for db in keyspace.lines().filter_map(number) {
            client.ok(format!("SELECT {db}"));
            let keys = client.ok("KEYS *");
            let keys: Vec<_> = (keys.items().iter().map(Value::bytes))
                .filter(|key| !key.starts_with(b"__twinspan:"))
                .collect();
            for chunk in keys.chunks(1000) {
                self.add_keys(client, db, chunk);
            }
        }
        let libraries = client.ok("FUNCTION LIST WITHCODE");
        let code = |library: &Value| library.field("library_code").text();
        self.libraries.extend(libraries.items().iter().map(code));
    }

    /// A key that changes or moves while it is read gets an error as its content, and so differs.
    fn add_keys(&mut self, client: &mut Client, db: u32, keys: &[&[u8]]) {
        let kinds = client.pipeline(keys.iter().map(|key| [b"TYPE", *key]));
        let deadlines = client.pipeline(keys.iter().map(|key| [b"PEXPIRETIME", *key]));
        let contents = client.pipeline(keys.iter().zip(&kinds).map(|(key, kind)| read(key, kind)));
        for (((key, kind), deadline), content) in
            keys.iter().zip(kinds).zip(deadlines).zip(contents)
        {
            if kind == "none" {
                continue;
            }
            let entry = Entry {
                content: canonical(&kind, content),
                kind: format!("{kind:?}").split_off(1),
                deadline: match deadline {
                    Value::Int(time @ 0..) => Some(time),
                    _ => None,
                },
            };
            self.keys.insert((db, key.to_vec()), entry);
        }
    }
}

/// The command that reads a whole key.
fn read(key: &[u8], kind: &Value) -> Vec<Vec<u8>> {
    let (before, after) = match kind {
        kind if kind == "string" => ("GET", ""),
        kind if kind == "list" => ("LRANGE", "0 -1"),
        kind if kind == "set" => ("SMEMBERS", ""),
        kind if kind == "hash" => ("HGETALL", ""),
        kind if kind == "zset" => ("ZRANGE", "0 -1 WITHSCORES"),
        kind if kind == "stream" => ("XINFO STREAM", "FULL COUNT 0"),
        _ => ("DUMP", ""),
    };
    [before.args(), vec![key.to_vec()], after.args()].concat()
}

/// Removes what depends on the encoding, the server's version or its clock.
fn canonical(kind: &Value, content: Value) -> Value {
    fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
        items.sort();
        items
    }
    let score = |(member, score): (Value, Value)| {
        let score: f64 = score.text().parse().unwrap();
        (member, Value::Double((score + 0.0).to_string()))
    };
    match kind {
        _ if content.is_error() => content,
        kind if kind == "set" => Value::Set(sorted(content.items().to_vec())),
        kind if kind == "hash" => Value::Map(sorted(content.pairs())),
        kind if kind == "zset" => Value::Map(content.pairs().into_iter().map(score).collect()),
        kind if kind == "stream" => Value::Array(vec![
            content.field("entries"),
            content.field("last-generated-id"),
            each(&content.field("groups"), canonical_group),
        ]),
        _ => content,
    }
}

/// A group's name, position and consumers, and the id, owner and delivery count of what is pending.
fn canonical_group(group: &Value) -> Value {
    Value::Array(vec![
        group.field("name"),
        group.field("last-delivered-id"),
        each(&group.field("consumers"), |consumer| consumer.field("name")),
        each(&group.field("pending"), |entry| {
            Value::Array([0, 1, 3].map(|index| entry[index].clone()).into())
        }),
    ])
}

fn each(list: &Value, convert: impl Fn(&Value) -> Value) -> Value {
    Value::Array(list.items().iter().map(convert).collect())
}

fn parts(value: &mut Value) -> &mut Vec<Value> {
    match value {
        Value::Array(parts) => parts,
        other => panic!("not an array: {other:?}"),
    }
}
