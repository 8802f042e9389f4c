//! Decides which units can be tried again without changing the order that the client asked for.

use std::collections::BTreeMap;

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
    let conflict = |one: usize, other: usize| {
        let (one, other) = (&wave.units[one], &wave.units[other]);
        !is_cluster
            || (one.slot == other.slot
                && wave
                    .keys(one)
                    .any(|key| wave.keys(other).any(|its| its == key)))
    };
    let mut retries = BTreeMap::from_iter(turned_away);

    let mut waiting_writes = Vec::new();
    for &unit in lane {
        match (is_write(unit), retries.contains_key(&unit)) {
            (true, true) => waiting_writes.push(unit),
            (false, false) if waiting_writes.iter().any(|&write| conflict(write, unit)) => {
                retries.insert(unit, Place::Primary);
            }
            _ => {}
        }
    }

    let mut later_writes = Vec::new();
    for &unit in lane.iter().rev() {
        if !retries.contains_key(&unit) {
            later_writes.extend(is_write(unit).then_some(unit));
        } else if later_writes.iter().any(|&write| conflict(write, unit)) {
            retries.remove(&unit);
        }
    }
    retries
}
