//! Decides which units can be tried again without changing the order that the client asked for.

use std::collections::{BTreeMap, HashSet};

use super::{Place, Wave};

/// `lane` was sent to one server in order, and the units in `turned_away` have not run.
///
/// A read that ran ahead of a write that was turned away is done again after it. A unit that a later
/// write has overtaken is not tried again: its client gets the error.
pub(super) fn safe_retries(
    wave: &Wave,
    lane: &[usize],
    turned_away: Vec<(usize, Place)>,
    is_cluster: bool,
) -> BTreeMap<usize, Place> {
    let is_write = |unit: usize| !wave.units[unit].access.is_repeatable();
    // On one server everything is ordered, as if all commands had the same key.
    let keys = |unit: usize| {
        let own = wave.keys(&wave.units[unit]).filter(move |_| is_cluster);
        own.chain((!is_cluster).then_some(&[][..]))
    };
    let mut retries = BTreeMap::from_iter(turned_away);

    let mut yet_to_write = HashSet::new();
    for &unit in lane {
        match (is_write(unit), retries.contains_key(&unit)) {
            (true, true) => yet_to_write.extend(keys(unit)),
            (false, false) if keys(unit).any(|key| yet_to_write.contains(key)) => {
                retries.insert(unit, Place::Primary);
            }
            _ => {}
        }
    }

    let mut written_later = HashSet::new();
    for &unit in lane.iter().rev() {
        match (is_write(unit), retries.contains_key(&unit)) {
            (true, false) => written_later.extend(keys(unit)),
            (_, true) if keys(unit).any(|key| written_later.contains(key)) => {
                retries.remove(&unit);
            }
            _ => {}
        }
    }
    retries
}
