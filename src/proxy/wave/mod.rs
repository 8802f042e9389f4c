//! The commands that a client has at hand, and getting them answered.

mod answers;
mod lane;
mod merge;
mod plan;
mod reorder;
mod retry;
mod route;
mod run;
mod setback;
mod settle;

use std::ops::Range;
use std::sync::Arc;

pub(super) use merge::merge;
use plan::Piece;
pub(super) use retry::Retry;
pub(super) use route::Place;
pub(super) use run::{READ_BUDGET, TooMuch};
pub(super) use setback::{Setback, failure_reply, is_outage, unavailable_reply};

use crate::command::{Access, Catalog, Merge, Spec};
use crate::resp::{Request, RequestScanner, Requests, Unread, key_slot};

/// One command, or one transaction: what is routed, and retried, as a whole.
pub struct Unit {
    pub commands: Range<usize>,
    pub access: Access,
    /// Known only on a Cluster, and only if there are keys.
    pub slot: Option<u16>,
    pub place: Place,
}

impl Unit {
    /// Whether `ASKING` must go before it.
    fn is_asking(&self) -> bool {
        matches!(self.place, Place::Asking(_))
    }
}

/// A command that was cut into one per slot.
struct Cut {
    units: Range<usize>,
    merge: Merge,
    /// For each key of the original, the part that it went to.
    parts_of_keys: Vec<usize>,
}

pub struct Wave {
    pub catalog: Arc<Catalog>,
    pub requests: Requests,
    pub units: Vec<Unit>,
    /// For each command, its index in the catalog.
    specs: Vec<usize>,
    cuts: Vec<Cut>,
    /// On a Cluster, by slot, the last unit that has several keys.
    multi_key_units: foldhash::HashMap<Option<u16>, usize>,
}

impl Wave {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self {
            catalog,
            requests: Requests::new(),
            units: Vec::new(),
            specs: Vec::new(),
            cuts: Vec::new(),
            multi_key_units: Default::default(),
        }
    }

    pub fn clear(&mut self) {
        self.requests.clear();
        self.units.clear();
        self.specs.clear();
        self.cuts.clear();
        self.multi_key_units.clear();
    }

    /// The bytes of memory held, roughly.
    pub fn capacity(&self) -> usize {
        self.requests.capacity() + self.units.capacity() * size_of::<Unit>()
    }

    #[inline(always)]
    pub fn push(&mut self, request: Request<'_>, spec: &Spec, slot: Option<u16>, place: Place) {
        self.requests.push(request);
        self.end_unit(spec, slot, place);
    }

    /// Takes commands from `input` for as long as `choose` gives their specs. They get no slots.
    #[inline]
    pub fn take_from<'a>(
        &mut self,
        input: &mut Unread,
        scanner: &mut RequestScanner,
        mut choose: impl FnMut(Request<'_>) -> Option<&'a Spec>,
    ) {
        let mut requests = std::mem::take(&mut self.requests);
        requests.take_from(input, scanner, |request| {
            let spec = choose(request);
            spec.inspect(|spec| self.end_unit(spec, None, Place::Anywhere))
                .is_some()
        });
        self.requests = requests;
    }

    #[inline(always)]
    fn end_unit(&mut self, spec: &Spec, slot: Option<u16>, place: Place) {
        self.specs.push(spec.index);
        let commands = self.specs.len() - 1..self.specs.len();
        self.units.push(Unit {
            commands,
            access: spec.access,
            slot,
            place,
        });
    }

    /// Adds `MULTI`, what is in between, and `EXEC`.
    pub fn push_transaction(&mut self, commands: &Requests, slot: Option<u16>, place: Place) {
        let first = self.specs.len();
        self.requests.extend_from(commands, 0..commands.len());
        self.specs.extend(
            commands
                .iter()
                .map(|request| self.catalog.lookup(request).index),
        );
        let inside = &self.specs[first + 1..self.specs.len() - 1];
        let only_reads = inside
            .iter()
            .all(|&spec| self.catalog.at(spec).access.is_repeatable());
        let access = if only_reads {
            Access::Inspect
        } else {
            Access::Write
        };
        self.units.push(Unit {
            commands: first..self.specs.len(),
            access,
            slot,
            place,
        });
    }

    /// Adds one command for each slot among the keys of `request`. Each key brings `width` arguments.
    pub fn push_per_slot(&mut self, request: Request<'_>, spec: &Spec, width: usize, merge: Merge) {
        let mut parts: Vec<(u16, Vec<&[u8]>)> = Vec::new();
        let mut part_of_slot = foldhash::HashMap::default();
        let mut parts_of_keys = Vec::with_capacity(request.len() / width);
        for at in (1..request.len()).step_by(width) {
            let slot = key_slot(request.arg(at));
            let part = *part_of_slot.entry(slot).or_insert_with(|| {
                parts.push((slot, vec![request.name()]));
                parts.len() - 1
            });
            parts[part]
                .1
                .extend((at..at + width).map(|index| request.arg(index)));
            parts_of_keys.push(part);
        }
        let first = self.units.len();
        for (slot, args) in parts {
            self.requests.push_args(&args);
            self.end_unit(spec, Some(slot), Place::Anywhere);
        }
        self.cuts.push(Cut {
            units: first..self.units.len(),
            merge,
            parts_of_keys,
        });
    }

    #[inline]
    pub fn spec(&self, command: usize) -> &Spec {
        self.catalog.at(self.specs[command])
    }

    #[inline]
    pub fn commands(&self, unit: &Unit) -> impl Iterator<Item = (Request<'_>, &Spec)> + Clone {
        unit.commands
            .clone()
            .map(|command| (self.requests.get(command), self.spec(command)))
    }

    /// Whether a command on `keys` could overtake an earlier one while their slot moves: a command
    /// with several keys is turned away as long as only some have moved, but one with fewer is not.
    pub fn could_overtake<'a>(&self, keys: impl Iterator<Item = &'a [u8]> + Clone) -> bool {
        let mut earlier = keys
            .clone()
            .filter_map(|key| self.multi_key_units.get(&Some(key_slot(key))));
        !self.multi_key_units.is_empty()
            && earlier
                .next()
                .is_some_and(|&earlier| !self.keys(&self.units[earlier]).eq(keys))
    }

    /// Call on a Cluster after adding units from `first` on.
    pub fn note_multi_key_units(&mut self, first: usize) {
        for unit in first..self.units.len() {
            if self.keys(&self.units[unit]).nth(1).is_some() {
                self.multi_key_units.insert(self.units[unit].slot, unit);
            }
        }
    }

    pub fn keys(&self, unit: &Unit) -> impl Iterator<Item = &[u8]> + Clone {
        self.commands(unit)
            .flat_map(|(request, spec)| spec.keys(request))
    }
}

/// The slot of a command's first key.
#[inline]
pub fn slot_of(request: Request<'_>, spec: &Spec) -> Option<u16> {
    spec.keys(request).next().map(key_slot)
}
