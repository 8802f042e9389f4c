//! What a standalone DC must not run, because a Cluster in another DC could not follow.

use std::sync::Arc;

use super::plan::{Plan, Write};
use crate::command::Catalog;
use crate::command::effect::Rule;
use crate::resp::{Request, Requests, key_slot};

/// Refuses the writes that the Cluster in `dc` cannot take, and returns their number.
pub fn refuse_misfits(plan: &mut Plan, requests: &Requests, catalog: &Catalog, dc: &str) -> u64 {
    let keys = |(index, write): (usize, Write)| catalog.at(write.spec).keys(requests.get(index));
    let mut misfits = Vec::new();
    for (index, write) in plan.writes() {
        let request = requests.get(index);
        if needs_other_database(request, write) {
            misfits.push((index, Misfit::Database));
        } else if !arrives_key_by_key(request, write.rule) && spans_slots(keys((index, write))) {
            misfits.push((index, Misfit::Slots));
        }
    }
    for transaction in &plan.transactions {
        if let Some((second, _)) = plan.writes_in(transaction.clone()).nth(1) {
            let replayed = plan.writes_in(transaction.clone());
            let replayed = replayed.filter(|(_, write)| write.rule != Rule::Publish);
            if spans_slots(replayed.flat_map(keys)) {
                misfits.push((second, Misfit::Slots));
            }
        }
    }
    let refuse = |(index, misfit): (usize, Misfit)| plan.refuse(index, &misfit.error(dc));
    misfits.into_iter().map(refuse).sum()
}

enum Misfit {
    Database,
    Slots,
}

impl Misfit {
    fn error(self, dc: &str) -> Arc<str> {
        match self {
            Self::Database => format!("ERR DC {dc} is a Cluster, so only database 0 takes writes"),
            Self::Slots => format!(
                "CROSSSLOT Keys in request don't hash to the same slot, and DC {dc} is a Cluster"
            ),
        }
        .into()
    }
}

fn needs_other_database(request: Request<'_>, write: Write) -> bool {
    match write.rule {
        Rule::Library | Rule::Publish => false,
        Rule::Wholesale if request.is(0, "flushall") => false,
        Rule::Copy if write.db == 0 => {
            (3..request.len()).any(|at| request.is(at, "db") && request.int(at + 1) != Some(0))
        }
        _ => write.db != 0 || request.is(0, "swapdb") || request.is(0, "move"),
    }
}

/// Whether its effect names one key, or is one that the link splits by slot.
fn arrives_key_by_key(request: Request<'_>, rule: Rule) -> bool {
    matches!(
        rule,
        Rule::SetMany
            | Rule::Migrate
            | Rule::ScoredPopBlocking
            | Rule::ScoredPopAny
            | Rule::ListPopBlocking(_)
            | Rule::ListPopAny
            | Rule::StreamRead
    ) || ["mset", "msetnx", "del", "unlink"]
        .iter()
        .any(|name| request.is(0, name))
}

fn spans_slots<'k>(mut keys: impl Iterator<Item = &'k [u8]>) -> bool {
    let Some(first) = keys.next() else {
        return false;
    };
    keys.any(|key| key_slot(key) != key_slot(first))
}
