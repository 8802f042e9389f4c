//! Reads a batch beside its replies, and records what it did.

use super::errors::{was_stopped, was_turned_away};
use super::scripts::Scripts;
use crate::command::effect::{Effect, Fidelity, Ran, Rule, Translator};
use crate::command::{Catalog, Spec};
use crate::replicate::capture::items::{
    add_effect, add_suspects, add_wholesale, is_keyless, key_in_other_database, slots_of,
};
use crate::replicate::capture::plan::{Plan, Role, Step, Write, database};
use crate::replicate::capture::status::Counters;
use crate::replicate::record::{Expect, Facts, Reason, RecordBuilder, Traits};
use crate::resp::{Replies, Request, Requests, encode};
use crate::topology::{Deployment, Node};

/// Records which keys a batch is about to write, for the case that its outcome is never learnt.
pub fn intentions(record: &mut RecordBuilder, plan: &Plan, requests: &Requests, catalog: &Catalog) {
    for (index, write) in plan
        .writes()
        .filter(|(_, write)| write.rule != Rule::Publish)
    {
        let request = requests.get(index);
        record.select(write.db);
        if is_keyless(write.rule, request) {
            let name = catalog.at(write.spec).name.replace('|', " ").to_uppercase();
            record.resync(&format!("the outcome of a {name} is unknown"));
        }
        add_suspects_everywhere(
            record,
            write.db,
            request,
            catalog.at(write.spec),
            Reason::InDoubt,
        );
    }
}

/// Suspects a command's keys, including the one that it puts in another database than `db`.
fn add_suspects_everywhere(
    record: &mut RecordBuilder,
    db: u32,
    request: Request<'_>,
    spec: &Spec,
    reason: Reason,
) {
    add_suspects(record, request, spec, reason);
    if let Some((other, key)) = key_in_other_database(request) {
        record.select(other);
        record.suspect(key, reason);
        record.select(db);
    }
}

pub struct Transcript<'a> {
    pub record: &'a mut RecordBuilder,
    pub translator: &'a mut Translator,
    pub counters: &'a Counters,
    pub catalog: &'a Catalog,
    pub node: &'a Node,
    pub deployment: &'a Deployment,
    /// `None` if the user's scripts must not run in another DC.
    pub scripts: Option<&'a Scripts>,
    /// Unix time in milliseconds.
    pub now: i64,
    pub db: u32,
    /// Whether an effect so far is an estimate, which `RENAME` and the like would pass on.
    pub has_estimated: bool,
}

impl Transcript<'_> {
    /// Records the effects of the commands that were answered. The replies decide what a
    /// transaction is, since the server may refuse `MULTI` and then run what follows one by one.
    pub fn read(&mut self, plan: &Plan, requests: &Requests, replies: &Replies) {
        let registers_idle_consumers = self.catalog.named(b"waitaof").is_known();
        let now = self.now;
        let ran = |index: usize, reply| Ran {
            request: requests.get(index),
            reply,
            probe: plan.steps[index].probe.and_then(|probe| replies.get(probe)),
            now,
            registers_idle_consumers,
        };
        let mut queued: Option<Vec<usize>> = None;
        for (index, step) in plan.steps.iter().enumerate() {
            let Some(reply) = replies.get(step.sent) else {
                break;
            };
            match (&mut queued, step.role) {
                (None, Role::Multi) if reply.is_ok() => queued = Some(Vec::new()),
                (None, _) => self.add(step, ran(index, reply)),
                (Some(commands), Role::Exec) => {
                    for (&index, reply) in commands.iter().zip(reply.items()) {
                        self.add(&plan.steps[index], ran(index, reply));
                    }
                    queued = None;
                }
                (Some(_), Role::Abandon) if !reply.is_error() => queued = None,
                (Some(commands), _) if !reply.is_error() => commands.push(index),
                (Some(_), _) => {}
            }
        }
    }

    fn add(&mut self, step: &Step, ran: Ran<'_>) {
        match step.role {
            Role::Select if ran.reply.is_ok() => self.db = database(ran.request).unwrap_or(self.db),
            Role::Write(write) if step.refusal.is_none() && !was_turned_away(ran.reply) => {
                self.record.select(self.db);
                self.add_write(write, ran);
            }
            _ => {}
        }
    }

    fn add_write(&mut self, write: Write, ran: Ran<'_>) {
        let (record, catalog) = (&mut *self.record, self.catalog);
        let spec = catalog.at(write.spec);
        match write.rule {
            Rule::Script => self.add_script(spec, ran),
            Rule::Wholesale | Rule::Publish if ran.reply.is_error() => {}
            Rule::Wholesale => {
                add_wholesale(
                    record,
                    ran.request,
                    slots_of(self.node, self.deployment).as_deref(),
                );
            }
            Rule::Publish => record.publish(ran.request.frame()),
            rule => {
                let is_unlisted = rule == Rule::Unknown && !ran.reply.is_error();
                self.counters.unlisted_writes.add(is_unlisted.into());
                let emit = &mut |effect: Effect<'_>| {
                    add_effect(record, effect, spec, catalog);
                };
                let is_estimate = self.translator.translate(rule, ran, emit) == Fidelity::Doubtful;
                let passes_on =
                    || spec.keys(ran.request).nth(1).is_some() || ran.request.is(0, "move");
                if is_estimate || (self.has_estimated && passes_on()) {
                    add_suspects_everywhere(
                        record,
                        self.db,
                        ran.request,
                        spec,
                        Reason::NotReplayed,
                    );
                    self.has_estimated = true;
                }
            }
        }
    }

    fn add_script(&mut self, spec: &Spec, ran: Ran<'_>) {
        let request = ran.request;
        let failed = ran.reply.is_error();
        // What stopped it here, such as a lack of memory or rights, might not stop it there.
        let Some(scripts) = self.scripts.filter(|_| !was_stopped(ran.reply)) else {
            return add_suspects(self.record, request, spec, Reason::NotReplayed);
        };
        let mut facts = Facts {
            expect: if failed {
                Expect::Anything
            } else {
                Expect::Success
            },
            traits: Traits::SCRIPT,
            deadline: None,
        };
        if !request.is(0, "evalsha") {
            return self
                .record
                .command(request.frame(), spec.keys(request), facts);
        }
        let Some(body) = scripts.body(request.arg(1)) else {
            // The remote may know it. If not, the keys that it declared are copied.
            facts.expect = Expect::Anything;
            self.record
                .command(request.frame(), spec.keys(request), facts);
            return add_suspects(self.record, request, spec, Reason::NotReplayed);
        };
        let mut frame = Vec::with_capacity(body.len() + request.frame().len());
        encode::array(&mut frame, request.len());
        for arg in [b"EVAL", &*body].into_iter().chain(request.args().skip(2)) {
            encode::bulk(&mut frame, arg);
        }
        self.record.command(&frame, spec.keys(request), facts);
    }
}
