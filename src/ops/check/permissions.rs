//! Which of the commands that the proxy needs are closed to its login.
//!
//! Redis checks a command against the ACL when it is queued in a transaction. So each is queued
//! and never executed: nothing runs, and unlike `ACL DRYRUN` it takes no special right.

use crate::backend::{Connection, Error};
use crate::config::{Discovery, Mode, Settings};
use crate::resp::{Reply, Requests};

const DISCOVERY: &[&str] = &["PING", "CLIENT SETNAME check", "MGET __twinspan:check"];
const CLUSTER: &[&str] = &["CLUSTER NODES"];
const REPLICATION: &[&str] = &[
    "WATCH __twinspan:check",
    "EVAL return 0",
    "UNWATCH",
    "SELECT 0",
    "SCAN 0",
    "TYPE 1",
    "DUMP 1",
    "PEXPIRETIME 1",
    "TIME",
    "SET twinspan-check-no-such-key 1 XX",
];
/// Writes that are never replayed, and those too drastic to send to a server even in this way.
const NOT_TRIED: &[&str] = &[
    "migrate",
    "pfdebug",
    "restore-asking",
    "flushall",
    "flushdb",
    "swapdb",
];

/// Closing `connection` at the end discards the transaction.
pub async fn forbidden(
    mut connection: Connection,
    settings: &Settings,
    discovery: &Discovery,
) -> Result<Vec<String>, Error> {
    let table = match connection.call(&["COMMAND"]).await {
        Err(Error::Refused(_)) => return Ok(vec!["command".into()]),
        table => table?,
    };
    let mut needed: Vec<String> = DISCOVERY.iter().map(|line| line.to_string()).collect();
    if matches!(discovery, Discovery::Cluster(_)) {
        needed.extend(CLUSTER.iter().map(|line| line.to_string()));
    }
    let dual_write = settings.mode == Mode::DualWrite;
    if dual_write {
        needed.extend(REPLICATION.iter().map(|line| line.to_string()));
        needed.extend(table.view().items().filter_map(write_with_arguments));
    }
    // Without an open transaction the commands would run.
    match connection.call(&["MULTI"]).await {
        Err(Error::Refused(_)) if dual_write => return Ok(vec!["multi".into()]),
        Err(Error::Refused(_)) => return Ok(Vec::new()),
        opened => opened?,
    };
    let mut requests = Requests::new();
    for line in &needed {
        requests.push_args(&line.split(' ').collect::<Vec<_>>());
    }
    let replies = connection.pipeline(&requests).await?;
    let refused = needed
        .iter()
        .zip(replies.iter())
        .filter_map(|(line, reply)| refusal(line, reply));
    let mut forbidden: Vec<String> = refused.collect();
    forbidden.sort();
    forbidden.dedup();
    Ok(forbidden)
}

/// A write command from the server's table, with as many arguments as it needs to be queued.
fn write_with_arguments(entry: Reply<'_>) -> Option<String> {
    let name = entry
        .item(0)?
        .text()
        .filter(|name| !NOT_TRIED.contains(name))?;
    entry
        .item(2)?
        .items()
        .find(|flag| flag.text() == Some("write"))?;
    let arity = entry.item(1)?.int()?.unsigned_abs().clamp(1, 64);
    Some(name.to_owned() + &" __twinspan:check".repeat(arity as usize - 1))
}

/// What is missing, if the reply is about rights. Other errors, such as READONLY, do not count.
fn refusal(line: &str, reply: Reply<'_>) -> Option<String> {
    let error = String::from_utf8_lossy(reply.error()?).to_lowercase();
    let name = line.split(' ').next()?.to_lowercase();
    if error.contains("noperm") && error.contains("to access") {
        return Some(
            if error.contains("channel") {
                "all channels (&*)"
            } else {
                "all keys (~*)"
            }
            .into(),
        );
    }
    (error.contains("noperm") || error.starts_with("err unknown command")).then_some(name)
}
