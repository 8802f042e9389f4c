//! Puts effects into a record. Both captures end here.

use crate::command::effect::{self, Effect, Rule};
use crate::command::{Catalog, Spec};
use crate::replicate::record::{Expect, Facts, Reason, RecordBuilder, SlotRange, Traits};
use crate::resp::{Request, Requests, SLOTS};
use crate::topology::{Deployment, Node};

/// Adds an effect of a command that `spec` describes.
pub fn add_effect(record: &mut RecordBuilder, effect: Effect<'_>, spec: &Spec, catalog: &Catalog) {
    let command = effect.command;
    let spec = if command.is(0, &spec.name) {
        spec
    } else {
        catalog.lookup(command)
    };
    let expect = match effect.expect {
        effect::Expect::NoError => Expect::Success,
        effect::Expect::Anything => Expect::Anything,
        effect::Expect::Frame(frame) => Expect::frame(frame),
    };
    let (overwrites, deadline) = match &*spec.name {
        "set" => (!command.is(3, "keepttl"), command.int(4)),
        "restore" => (true, command.int(2).filter(|&at| at != 0)),
        "pexpireat" => (false, command.int(2)),
        "mset" | "del" | "unlink" => (true, None),
        _ => (false, None),
    };
    let facts = Facts {
        expect,
        traits: if overwrites {
            Traits::OVERWRITES
        } else {
            Traits::NONE
        },
        deadline: deadline.map(|at| at.max(1).unsigned_abs()),
    };
    record.command(command.frame(), spec.keys(command), facts);
}

pub fn add_suspects(record: &mut RecordBuilder, request: Request<'_>, spec: &Spec, reason: Reason) {
    spec.keys(request)
        .for_each(|key| record.suspect(key, reason));
}

/// Adds a command of [`Rule::Wholesale`]. `slots` are those of the shard that ran it, or `None`
/// outside a Cluster.
pub fn add_wholesale(
    record: &mut RecordBuilder,
    request: Request<'_>,
    slots: Option<&[SlotRange]>,
) {
    let all = request.is(0, "flushall");
    if request.is(0, "swapdb") {
        record.command(request.frame(), [], Facts::default());
    } else if request.is(0, "cluster") {
        if let Some(slot) = request.int(2).and_then(|slot| slot.try_into().ok()) {
            record.flush(true, &[slot..=slot]);
        }
    } else if slots.is_none_or(|slots| !slots.is_empty()) {
        // To the record, no slots means every key, so a shard without slots has to add nothing.
        record.flush(all, slots.unwrap_or_default());
    }
}

/// The slots of the shard that `node` is part of, or `None` outside a Cluster.
pub fn slots_of(node: &Node, deployment: &Deployment) -> Option<Vec<SlotRange>> {
    if !node.is_cluster {
        return None;
    }
    let shard = deployment.shard_with(node);
    let mut ranges: Vec<SlotRange> = Vec::new();
    for slot in (0..SLOTS as u16).filter(|&slot| Some(deployment.shard_index(slot)) == shard) {
        match ranges.last_mut() {
            Some(last) if last.end() + 1 == slot => *last = *last.start()..=slot,
            _ => ranges.push(slot..=slot),
        }
    }
    Some(ranges)
}

/// Whether a write changes data without naming the keys.
pub fn is_keyless(rule: Rule, request: Request<'_>) -> bool {
    rule == Rule::Wholesale || (rule == Rule::Library && !request.is(0, "script"))
}

/// Adds the commands that copy `key` to another DC.
pub fn add_copy(record: &mut RecordBuilder, db: u32, key: &[u8], commands: &Requests) {
    record.select(db);
    for command in commands.iter() {
        record.command(command.frame(), [key], Facts::default());
    }
}

/// Where `MOVE` and `COPY .. DB` put their key.
pub fn key_in_other_database(request: Request<'_>) -> Option<(u32, &[u8])> {
    let (db, key) = if request.is(0, "move") {
        (2, 1)
    } else if request.is(0, "copy") {
        (
            (3..request.len()).rfind(|&index| request.is(index, "db"))? + 1,
            2,
        )
    } else {
        return None;
    };
    Some((request.int(db)?.try_into().ok()?, request.arg(key)))
}
