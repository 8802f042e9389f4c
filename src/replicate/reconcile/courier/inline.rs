//! Copies a key that is never quiet, as a record placed among the writes to it.

use crate::replicate::capture::Capture;
use crate::replicate::reconcile::data::{Plan, Store, Walk};
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::key::Key;
use crate::resp::{Replies, Requests};

/// `DUMP` types up to this one are read in full by a single ordinary command. Later ones, such as
/// hashes whose fields have deadlines, are not.
const LAST_PLAIN_TYPE: u8 = 21;

/// Copies `key` from `origin`, where this source's writes run, to the DC `target`.
pub async fn copy(capture: &Capture, origin: &mut Store, key: Key, target: &str) -> Result<()> {
    let mut plan = Plan::default();
    plan.push(&[b"TYPE".as_slice(), &key.name]);
    let replies = origin.run_checked(key.db, &plan).await?;
    let kind = replies
        .last()
        .and_then(|kind| kind.bytes())
        .unwrap_or_default()
        .to_vec();

    let mut reads = Requests::of(&["MULTI"]);
    for command in ["TYPE", "PEXPIRETIME", "DUMP"] {
        reads.push_args(&[command.as_bytes(), &key.name]);
    }
    reads.extend_from(&Walk::single_read(&key.name, &kind), 0..1);
    reads.push_args(&["EXEC"]);
    let name = key.name.clone();
    let build = Box::new(move |replies: &Replies| commands(&name, &kind, replies));
    if let Err(why) = capture
        .copy_in_line(key.db, &key.name, target, reads, build)
        .await
    {
        // The key stays a suspect, and is asked for again.
        tracing::debug!("cannot copy a busy key in line: {why}");
    }
    Ok(())
}

/// Ordinary commands where they will do, since the target may not read this server's `DUMP`.
fn commands(key: &[u8], expected_kind: &[u8], replies: &Replies) -> Option<Requests> {
    let mut read = replies.last()?.items();
    let (kind, deadline) = (read.next()?.bytes()?, read.next()?.int()?);
    let (dump, value) = (read.next()?.bytes(), read.next()?);
    let mut commands = Requests::of(&[b"UNLINK".as_slice(), key]);
    let Some(dump) = dump else {
        return Some(commands);
    };
    let plain = kind == expected_kind && *dump.first()? <= LAST_PLAIN_TYPE;
    match plain
        .then(|| Walk::from_single_read(key, kind, value))
        .flatten()
    {
        Some(writes) => commands.extend_from(&writes, 0..writes.len()),
        // On its own, so that a target that refuses it keeps what it has.
        None => commands = Requests::of(&[b"RESTORE".as_slice(), key, b"0", dump, b"REPLACE"]),
    }
    if deadline >= 0 {
        commands.push_args(&[
            b"PEXPIREAT".as_slice(),
            key,
            deadline.to_string().as_bytes(),
        ]);
    }
    Some(commands)
}
