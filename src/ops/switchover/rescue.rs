//! Saves the keys of an old master that the primary lacks or has otherwise, before a resync
//! destroys them.
//!
//! The file is Redis commands, for `redis-cli --pipe`: `ECHO` with [`HEADER`], then `SELECT` and
//! `RESTORE` with absolute deadlines. `RESTORE` never overwrites a key.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tokio::fs::{File, OpenOptions};
use tokio::io::AsyncWriteExt;

use super::execute::{Executor, replication};
use crate::backend::Connection;
use crate::command::is_reserved;
use crate::replicate::clock::unix_ms;
use crate::resp::{Reply, Requests};
use crate::topology::Node;
use crate::topology::report::database_line;

pub const HEADER: &str = "twinspan rescue 1";
/// Until the resync ends it, so that no write can land behind the scan.
const PAUSE_MILLIS: &str = "86400000";
/// Small, because a page of values is in memory twice.
const PAGE: &str = "64";

/// Returns what it did, in words.
pub async fn run(
    executor: &Executor<'_>,
    node: &Node,
    primary: &Node,
    dir: &Path,
) -> Result<String> {
    let (mut old, mut new) = (executor.open(node).await?, executor.open(primary).await?);
    // On a replica, the pause would only stop its resync.
    if replication(&mut old).await?.is_master() {
        (old.call(&["CLIENT", "PAUSE", PAUSE_MILLIS, "WRITE"]).await)
            .with_context(|| format!("CLIENT PAUSE on {node}"))?;
    }
    let place = node
        .address()
        .to_string()
        .replace([':', '/', '[', ']'], "_");
    let mut output = Output {
        path: dir.join(format!("rescue-{}-{place}-{}.resp", node.dc, unix_ms())),
        file: None,
        keys: 0,
    };
    let keyspace = old.call(&["INFO", "keyspace"]).await?;
    let lines = keyspace.view().text().unwrap_or_default().lines();
    for (db, ..) in lines.filter_map(database_line) {
        let db = &*db.to_string();
        old.call(&["SELECT", db]).await?;
        new.call(&["SELECT", db]).await?;
        let mut cursor = "0".to_string();
        loop {
            let page = old.call(&["SCAN", &cursor, "COUNT", PAGE]).await?;
            let (next, keys) = page.view().page().context("SCAN gave no page")?;
            let keys: Vec<&[u8]> = keys.items().filter_map(Reply::bytes).collect();
            let restores = differing(&keys, &mut old, &mut new).await?;
            let written = output.append(db, &restores).await;
            written.with_context(|| format!("cannot write {}", output.path.display()))?;
            cursor = next.into();
            if cursor == "0" {
                break;
            }
        }
    }
    output.finish(dir).await
}

/// A `RESTORE` for each of `keys` whose value or deadline differs.
async fn differing(keys: &[&[u8]], old: &mut Connection, new: &mut Connection) -> Result<Requests> {
    let keys: Vec<&[u8]> = keys.iter().copied().filter(|k| !is_reserved(k)).collect();
    let mut requests = Requests::new();
    for key in &keys {
        requests.push_args(&[b"DUMP", *key]);
        requests.push_args(&[b"PEXPIRETIME", *key]);
    }
    let (ours, theirs) = tokio::try_join!(
        old.pipeline_checked(&requests),
        new.pipeline_checked(&requests)
    )?;
    let mut restores = Requests::new();
    for (index, key) in keys.iter().enumerate() {
        let copy = (ours.get(2 * index), ours.get(2 * index + 1));
        if copy != (theirs.get(2 * index), theirs.get(2 * index + 1))
            && let Some(dump) = copy.0.filter(|dump| !dump.is_nil()).and_then(Reply::bytes)
        {
            let deadline = copy.1.and_then(Reply::int).unwrap_or(0).max(0).to_string();
            restores.push_args(&[b"RESTORE", *key, deadline.as_bytes(), dump, b"ABSTTL"]);
        }
    }
    Ok(restores)
}

/// Created only when there is something to save.
struct Output {
    path: PathBuf,
    file: Option<File>,
    keys: usize,
}

impl Output {
    async fn append(&mut self, db: &str, restores: &Requests) -> Result<()> {
        if restores.is_empty() {
            return Ok(());
        }
        let mut lead = Requests::new();
        let file = match &mut self.file {
            Some(file) => file,
            None => {
                lead.push_args(&["ECHO", HEADER]);
                let mut options = OpenOptions::new();
                options.write(true).create_new(true).mode(0o600);
                self.file.insert(options.open(&self.path).await?)
            }
        };
        lead.push_args(&["SELECT", db]);
        file.write_all(lead.bytes()).await?;
        file.write_all(restores.bytes()).await?;
        file.flush().await?;
        self.keys += restores.len();
        Ok(())
    }

    async fn finish(self, dir: &Path) -> Result<String> {
        let Some(file) = self.file else {
            return Ok("the primary has all of it".into());
        };
        file.sync_all().await?;
        File::open(dir).await?.sync_all().await?;
        Ok(format!(
            "saved {} keys in {}",
            self.keys,
            self.path.display()
        ))
    }
}
