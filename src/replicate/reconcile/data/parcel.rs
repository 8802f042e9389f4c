//! Packs a key of one DC as the commands that put it into another, all in one transaction.
//!
//! A small key travels as a `DUMP`. Where the target cannot read that, or the key is large, it is
//! rebuilt under another name and renamed into place.

use super::print::dump_digest;
use super::{Plan, Print, Store, Version, Walk, look};
use crate::command::is_reserved;
use crate::replicate::reconcile::error::{Error, Result, error_text};
use crate::replicate::reconcile::names;
use crate::resp::{Reply, Requests, key_slot};

/// A half-built copy that nobody comes back for goes away after this many milliseconds.
const STAGE_LIFE: &[u8] = b"600000";

/// A version of a key that is wanted in the target.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub key: &'a [u8],
    pub version: Version,
    /// Whether it may take the place of a key. If not, it is delivered only where there is none.
    pub replace: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// One of the copies changed, so nothing was written.
    Changed,
    /// The target will not take it.
    Failed(String),
}

/// The commands for the target, or why there are none.
pub type Packed = std::result::Result<Parcel, Outcome>;

pub struct Parcel(pub Requests);

impl Parcel {
    /// Judges the replies to this parcel's commands.
    pub fn outcome<'a>(
        &self,
        target: &mut Store,
        replies: impl Iterator<Item = Reply<'a>>,
    ) -> Outcome {
        let mut outcome = Outcome::Done;
        for (command, reply) in self.0.iter().zip(replies) {
            let verdict = match reply.error() {
                // The next attempt rebuilds it. A module's value, staged as a DUMP, has no such way out.
                Some(error)
                    if error.starts_with(b"ERR DUMP payload") && !is_reserved(command.arg(1)) =>
                {
                    target.refuses_dumps = true;
                    Outcome::Changed
                }
                Some(error) if error.starts_with(b"BUSYKEY") => Outcome::Changed,
                // The deadline has passed, and taken the staged copy with it.
                Some(b"ERR no such key") => Outcome::Changed,
                Some(_) => Outcome::Failed(error_text(reply)),
                None if command.is(0, "RENAMENX") && reply.int() == Some(0) => Outcome::Changed,
                None => continue,
            };
            if outcome == Outcome::Done {
                outcome = verdict;
            }
        }
        outcome
    }
}

/// Packs each key, provided that `source` still holds the wanted version. The sizes must add up to
/// no more than a batch, unless there is a single key.
pub async fn pack(
    source: &mut Store,
    target: &mut Store,
    db: u32,
    wanted: &[Wanted<'_>],
) -> Result<Vec<Packed>> {
    let dumps = !target.refuses_dumps;
    let as_dump = |wanted: &Wanted| dumps && wanted.version.is_some_and(|v| v.dump.is_some());
    let mut plan = Plan::default();
    for wanted in wanted.iter().filter(|wanted| as_dump(wanted)) {
        plan.push(&[b"DUMP".as_slice(), wanted.key]);
    }
    let replies = source.run_checked(db, &plan).await?;

    let mut parcels = Vec::with_capacity(wanted.len());
    let (mut dumped, mut to_rebuild) = (0, Vec::new());
    for (index, wanted) in wanted.iter().enumerate() {
        let Some(print) = wanted.version else {
            parcels.push(Ok(Parcel(Requests::of(&[
                b"UNLINK".as_slice(),
                wanted.key,
            ]))));
            continue;
        };
        let dump = as_dump(wanted).then(|| {
            dumped += 1;
            replies.get(dumped - 1)?.bytes()
        });
        match dump
            .flatten()
            .filter(|dump| Some(dump_digest(dump)) == print.dump)
        {
            Some(dump) => parcels.push(Ok(restore(wanted, &print, dump))),
            None => {
                parcels.push(Err(Outcome::Changed));
                if print.content.is_some() {
                    to_rebuild.push((index, print, names::stage(wanted.key)));
                }
            }
        }
    }

    let mut walks = Vec::new();
    for (index, print, stage) in &to_rebuild {
        let walk = Walk::of(source, wanted[*index].key, print.size).await?;
        walks.push(walk.rebuilding(stage));
    }
    if let ([walk], [(index, print, stage)]) = (&mut walks[..], &to_rebuild[..])
        && print.size > source.batch_bytes
    {
        parcels[*index] = match build_in_pieces(source, target, db, walk, print, stage).await? {
            Outcome::Done => Ok(put_in_place(Requests::new(), &wanted[*index], print, stage)),
            other => {
                let mut discard = Plan::default();
                discard.push(&[b"UNLINK".as_slice(), stage]);
                target.run(db, &discard).await?;
                Err(other)
            }
        };
        return Ok(parcels);
    }
    while Walk::advance(source, db, &mut walks).await? {}
    for (walk, (index, print, stage)) in walks.iter_mut().zip(&to_rebuild) {
        if walk.digest() == print.content {
            let commands = walk.commands();
            parcels[*index] = match unfit(target, &commands).await? {
                Some(failure) => Err(failure),
                None => Ok(put_in_place(commands, &wanted[*index], print, stage)),
            };
        }
    }
    Ok(parcels)
}

fn restore(wanted: &Wanted<'_>, print: &Print, dump: &[u8]) -> Parcel {
    let mut digits = itoa::Buffer::new();
    let deadline = digits.format(print.deadline.unwrap_or(0)).as_bytes();
    let args: [&[u8]; 6] = [
        b"RESTORE", wanted.key, deadline, dump, b"ABSTTL", b"REPLACE",
    ];
    Parcel(Requests::of(&args[..if wanted.replace { 6 } else { 5 }]))
}

fn put_in_place(
    mut commands: Requests,
    wanted: &Wanted<'_>,
    print: &Print,
    stage: &[u8],
) -> Parcel {
    match print.deadline.map(|deadline| deadline.to_string()) {
        Some(deadline) => {
            commands.push_args(&[b"PEXPIREAT".as_slice(), stage, deadline.as_bytes()])
        }
        None => commands.push_args(&[b"PERSIST".as_slice(), stage]),
    }
    let rename: &[u8] = if wanted.replace {
        b"RENAME"
    } else {
        b"RENAMENX"
    };
    commands.push_args(&[rename, stage, wanted.key]);
    commands.push_args(&[b"UNLINK".as_slice(), stage]);
    Parcel(commands)
}

/// Why the target cannot hold what these commands build, if so.
async fn unfit(target: &mut Store, commands: &Requests) -> Result<Option<Outcome>> {
    let field_deadlines = commands.iter().any(|command| command.is(0, "HPEXPIREAT"));
    if field_deadlines && !target.has_field_deadlines().await? {
        let why = "the hash has fields with deadlines, which this server does not support";
        return Ok(Some(Outcome::Failed(why.to_owned())));
    }
    Ok(None)
}

async fn build_in_pieces(
    source: &mut Store,
    target: &mut Store,
    db: u32,
    walk: &mut Walk<'_>,
    print: &Print,
    stage: &[u8],
) -> Result<Outcome> {
    while Walk::advance(source, db, std::slice::from_mut(walk)).await? {
        let mut commands = walk.commands();
        if let Some(failure) = unfit(target, &commands).await? {
            return Ok(failure);
        }
        commands.push_args(&[b"PEXPIRE".as_slice(), stage, STAGE_LIFE]);
        let mut plan = Plan::default();
        plan.push_together(key_slot(stage), &commands);
        match target.run_checked(db, &plan).await {
            Ok(_) => {}
            Err(error) if error.may_pass() => return Ok(Outcome::Changed),
            Err(Error::Refused { message, .. }) => return Ok(Outcome::Failed(message)),
            Err(error) => return Err(error),
        }
    }
    if walk.digest() != print.content {
        return Ok(Outcome::Changed);
    }
    // Eviction or a failover may have taken some pieces.
    let built = look(&mut [target], db, &[stage], true).await?[0][0];
    Ok(
        match built.is_some_and(|built| built.content == print.content) {
            true => Outcome::Done,
            false => Outcome::Changed,
        },
    )
}
