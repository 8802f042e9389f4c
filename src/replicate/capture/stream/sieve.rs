//! Decides which commands of a replication stream the other DCs get.

use super::causes::Causes;
use super::deadlines::{Deadlines, Expired};
use super::handover::{Home, Traveller};
use super::imports::Imports;
use super::master::{Master, Point};
use super::units::{Unit, Units, is_deletion, may_be_housekeeping};
use crate::command::effect::{Effect, Rule, Translator};
use crate::command::{Catalog, Spec, is_reserved};
use crate::replicate::capture::items::{add_effect, add_suspects, add_wholesale};
use crate::replicate::capture::plan::database;
use crate::replicate::record::{Expect, Facts, Reason, RecordBuilder, Traits};
use crate::resp::{Request, Requests};

/// For a key that may have expired here. A copy that has yet to expire was perhaps renewed, so it
/// stays, and the unexpected reply makes the key a suspect.
const DELETE_UNLESS_VOLATILE: &[u8] =
    b"if redis.call('PTTL',KEYS[1])>0 then return 0 end redis.call('DEL',KEYS[1]) return 1";

/// How much of the stream may be held in order to tell evictions from deletions.
const LOOKAHEAD: u64 = 8 << 20;

pub struct Sieve {
    /// The database that the stream has selected.
    pub db: u32,
    pub imports: Imports,
    pub causes: Causes,
    /// How many deletions were taken for evictions.
    pub evictions: u64,
    /// `None` outside a Cluster.
    pub home: Option<Home>,
    /// The keys that were seen to leave for another shard.
    pub departed: Vec<Traveller>,
    deadlines: Deadlines,
    translator: Translator,
}

/// What holds while a run of units is sifted.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub catalog: &'a Catalog,
    /// Not earlier than the master's clock, in Unix milliseconds.
    pub now: i64,
    /// Messages are passed on only after this offset, and so never from a backlog.
    pub publishes_after: u64,
}

impl Sieve {
    pub fn new(from: &Point, joined: &Master) -> Self {
        Self {
            db: from.db,
            imports: from.imports.clone(),
            deadlines: Deadlines::default(),
            causes: Causes::new(joined),
            evictions: 0,
            home: None,
            departed: Vec::new(),
            translator: Translator::default(),
        }
    }

    /// Whether [`Self::causes`] have to be up to date for this command.
    pub fn asks_for_causes(request: Request<'_>) -> bool {
        is_flush(request) || may_be_housekeeping(request)
    }

    /// Holds the master's count of evictions against the deletions in the units from `first` on.
    /// Returns false if more of the stream has to be read for that.
    pub fn count_evictions(&mut self, units: &Units, first: usize, now: i64) -> bool {
        let rest = &units.whole()[first..];
        if self.causes.uncounted == 0 {
            return true;
        } else if rest.last().is_some_and(|last| last.end < self.causes.upto) {
            let is_near = self.causes.upto - rest[0].end <= LOOKAHEAD;
            if !is_near {
                self.causes.compare(None);
            }
            return !is_near;
        }
        let counted = rest.iter().filter(|unit| self.causes.is_counted(unit.end));
        let is_own_expiry =
            |key: &&[u8]| is_reserved(key) && self.deadlines.has_passed(0, key, now);
        let deletions = counted
            .filter_map(|unit| units.lone_deletion(unit))
            .filter(|key| !is_own_expiry(key))
            .count();
        self.causes.compare(Some(deletions as u64));
        true
    }

    pub fn sift(
        &mut self,
        units: &Units,
        unit: &Unit,
        record: &mut RecordBuilder,
        setting: Setting<'_>,
    ) {
        self.deadlines.purge(setting.now);
        let is_own = units.own_mark(unit).is_some();
        if !is_own {
            record.offset(unit.end);
        }
        for request in units.commands(unit) {
            if request.is(0, "select") {
                self.db = database(request).unwrap_or(self.db);
                continue;
            }
            if request.is(0, "cluster") {
                self.imports.observe(request);
            }
            let spec = setting.catalog.lookup(request);
            if !is_own {
                record.select(self.db);
                self.add(request, spec, unit, record, setting);
            }
            self.deadlines.observe(self.db, request, spec);
        }
    }

    fn add(
        &mut self,
        request: Request<'_>,
        spec: &Spec,
        unit: &Unit,
        record: &mut RecordBuilder,
        setting: Setting<'_>,
    ) {
        if is_deletion(request) {
            return self.add_deletion(request, unit, record, setting.now);
        }
        match Rule::for_command(request, spec) {
            None => {}
            Some(Rule::Publish) if unit.end <= setting.publishes_after => {}
            Some(Rule::Publish) if request.arg(1) == b"__sentinel__:hello" => {}
            Some(Rule::Publish) => record.publish(request.frame()),
            Some(Rule::Wholesale) if self.clears_moved_slot(request) => {}
            Some(Rule::Wholesale) => add_wholesale(record, request, self.causes.served_slots()),
            Some(_) if request.is(0, "cluster") || spec.keys(request).any(is_reserved) => {}
            // A key that arrives from another shard is in the other DCs already. Comparing it
            // catches writes from the two shards' streams that were delivered out of order.
            Some(_) if request.is(0, "restore-asking") || self.is_import(request, spec) => {
                add_suspects(record, request, spec, Reason::Moved);
            }
            Some(rule) => {
                if self.is_astray(|| spec.keys(request).next()) {
                    add_suspects(record, request, spec, Reason::Moved);
                }
                let emit =
                    &mut |effect: Effect<'_>| add_effect(record, effect, spec, setting.catalog);
                self.translator.relay(rule, request, emit);
            }
        }
    }

    /// Whether the key's writes may be in another shard's stream too. See [`Home`].
    fn is_astray<'a>(&self, key: impl FnOnce() -> Option<&'a [u8]>) -> bool {
        (self.home.as_ref()).is_some_and(|home| key().is_some_and(|key| !home.has(key)))
    }

    fn is_import(&self, request: Request<'_>, spec: &Spec) -> bool {
        !self.imports.is_empty() && spec.keys(request).any(|key| self.imports.include(key))
    }

    fn clears_moved_slot(&self, request: Request<'_>) -> bool {
        let slot = request.int(2).and_then(|slot| slot.try_into().ok());
        request.is(0, "cluster") && slot.is_some_and(|slot| self.causes.may_have_lost(slot))
    }

    fn add_deletion(
        &mut self,
        request: Request<'_>,
        unit: &Unit,
        record: &mut RecordBuilder,
        now: i64,
    ) {
        let mut deleted = vec![request.name()];
        for key in request.args().skip(1).filter(|key| !is_reserved(key)) {
            let expired = self.deadlines.deleted(self.db, key, now);
            if self.imports.include(key) {
                record.suspect(key, Reason::Moved);
            } else if !may_be_housekeeping(request) {
                if self.is_astray(|| Some(key)) {
                    record.suspect(key, Reason::Moved);
                }
                deleted.push(key);
            } else if expired == Expired::Yes {
                // The other DCs expire their copies themselves, unless they have renewed them.
            } else if self.causes.may_have_moved(key) {
                self.departed.push(Traveller::of(key));
                record.suspect(key, Reason::Moved);
            } else if request.len() > 2 {
                // Keys expire and are evicted one at a time.
                deleted.push(key);
            } else if self.causes.explain_as_eviction(unit.end) && !unit.is_transaction {
                self.evictions += 1;
            } else if expired == Expired::No {
                deleted.push(key);
            } else {
                let command = Requests::of(&[b"EVAL", DELETE_UNLESS_VOLATILE, b"1", key]);
                let facts = Facts {
                    expect: Expect::Integer(1),
                    ..Facts::default()
                };
                record.command(command.bytes(), [key], facts);
            }
        }
        if deleted.len() > 1 {
            let facts = Facts {
                traits: Traits::OVERWRITES,
                ..Facts::default()
            };
            record.command(
                Requests::of(&deleted).bytes(),
                deleted[1..].iter().copied(),
                facts,
            );
        }
    }
}

pub fn is_flush(request: Request<'_>) -> bool {
    request.is(0, "flushall")
        || request.is(0, "flushdb")
        || (request.is(0, "cluster") && request.is(1, "flushslot"))
}
