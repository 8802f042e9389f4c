//! One round of repairs: look at the suspects that are due, decide, and act.

use std::collections::BTreeSet;
use std::time::Duration;

use xxhash_rust::xxh3::Xxh3;

use super::Leader;
use crate::replicate::clock::{now_micros, unix_ms};
use crate::replicate::reconcile::data::{Outcome, Plan, Version, same};
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::judge::{
    Action, Evidence, Loss, Pin, Side, Suspect, Verdict, decide,
};
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::names;
use crate::replicate::reconcile::sites::{Finding, all_same};
use crate::replicate::reconcile::transfer::{Order, Transfer};

const ROUND_KEYS: usize = 2000;
/// After this many looks, a key counts as never quiet.
const RESTLESS: u32 = 2;
/// The longest pauses between looks at a busy key, and at one that was left to differ.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
const UNRESOLVED_PAUSE: Duration = Duration::from_secs(30);

pub struct Ruling {
    pub key: Key,
    pub versions: Vec<Version>,
    pub verdict: Verdict,
    /// The same for as long as the verdict gives up the same thing.
    pub loss_id: u64,
}

impl Leader {
    /// Returns the number of keys looked at.
    pub(super) async fn round(&mut self) -> Result<usize> {
        let keys = self
            .suspects
            .due(unix_ms(), ROUND_KEYS.min(self.keys_per_second()));
        let Some(db) = keys.first().map(|key| key.db) else {
            return Ok(0);
        };
        let attempts = keys
            .iter()
            .filter_map(|key| Some(self.suspects.get(key)?.attempts));
        let thorough =
            attempts.max() > Some(0) || self.sites.stores.iter().any(|store| store.refuses_dumps);
        let names: Vec<&[u8]> = keys.iter().map(|key| key.name.as_slice()).collect();

        let before = self.sites.look(db, &names, thorough).await?;
        self.sites.barrier().await?;
        // Between the barrier and the second look: so the evidence covers every write that the
        // copies contain, and none that they do not.
        self.take_in().await?;
        let findings = self.sites.look_again(db, &names, &before, thorough).await?;
        if !self.read_datasets().await? {
            self.datasets_checked = None;
            return Ok(keys.len());
        }
        self.summary.status.totals.checked += keys.len() as u64;

        let (mut rulings, mut restless) = (Vec::new(), Vec::new());
        for ((key, finding), before) in keys.iter().zip(findings).zip(before) {
            match finding {
                Finding::Quiet(versions) => {
                    rulings.extend(self.rule(key, all_same(&versions), versions))
                }
                Finding::Busy => restless.extend(self.consider_busy(key, before)),
            }
        }
        self.record_losses(&restless).await?;
        self.ask_for_copies(&restless).await?;
        self.record_losses(&rulings).await?;
        self.enforce(db, &rulings, thorough).await?;
        Ok(keys.len())
    }

    fn rule(&mut self, key: &Key, equal: bool, versions: Vec<Version>) -> Option<Ruling> {
        self.suspects.get(key)?;
        let unrecorded = self.unrecorded();
        if !equal && !unrecorded.is_empty() {
            self.suspects.update(key, |suspect| {
                suspect
                    .evidence
                    .add_unrecorded(&unrecorded, self.gaps_until)
            });
        }
        let evidence = &self.suspects.get(key)?.evidence;
        let nothing = BTreeSet::new();
        let sides: Vec<Side> = (self.sites.stores.iter().zip(&versions).zip(&self.datasets))
            .map(|((store, version), dataset)| Side {
                dc: &store.dc,
                exists: version.is_some(),
                lacks: dataset.as_ref().map_or(&nothing, |dataset| &dataset.lacks),
            })
            .collect();
        let verdict = decide(evidence, &sides, equal, &self.settings.dual_write.conflicts);
        let loss_id = loss_id(evidence, &verdict, &versions);
        Some(Ruling {
            key: key.clone(),
            versions,
            verdict,
            loss_id,
        })
    }

    /// Returns a ruling if the key should be copied in line.
    fn consider_busy(&mut self, key: &Key, versions: Vec<Version>) -> Option<Ruling> {
        let suspect = self.suspects.get(key)?;
        let restless = suspect.attempts >= RESTLESS;
        if restless
            && suspect.evidence.spans.is_empty()
            && suspect.evidence.pin.is_none()
            && suspect.evidence.unrecorded.is_empty()
        {
            // A sweep met a write in flight, and nothing else speaks against the key.
            self.suspects.remove(key);
            return None;
        }
        let small = versions
            .iter()
            .flatten()
            .all(|print| print.size <= self.sites.stores[0].batch_bytes);
        let home = match &suspect.writers[..] {
            [(_, origin)] if restless && small => {
                self.sites.names().iter().position(|dc| dc == origin)
            }
            _ => None,
        };
        let ruling = home.and_then(|home| {
            let ruling = self.rule(key, false, versions)?;
            let undisputed = !matches!(ruling.verdict.loss, Loss::Conflict(_));
            (undisputed && ruling.verdict.action == Action::CopyFrom(home)).then_some(ruling)
        });
        if ruling.is_none() {
            self.postpone(key, BUSY_PAUSE);
        }
        ruling
    }

    /// Asks the one source that writes each key to send a copy along with its writes.
    async fn ask_for_copies(&mut self, rulings: &[Ruling]) -> Result<()> {
        let dcs = self.sites.names();
        let mut plans: Vec<Plan> = dcs.iter().map(|_| Plan::default()).collect();
        for Ruling { key, .. } in rulings {
            let Some((source, origin)) = self
                .suspects
                .get(key)
                .and_then(|s| s.writers.first().cloned())
            else {
                continue;
            };
            let requests = names::copy_requests(source, &origin);
            for (plan, _) in plans.iter_mut().zip(&dcs).filter(|(_, dc)| **dc != origin) {
                plan.push(&[b"LPUSH".as_slice(), requests.as_bytes(), &key.encode()]);
                plan.push(&["LTRIM", &requests, "0", "9999"]);
                plan.push(&["PEXPIRE", &requests, "5000"]);
            }
            let targets = dcs.iter().filter(|dc| **dc != origin).cloned().collect();
            self.suspects
                .update(key, |suspect| suspect.awaiting_copy = targets);
            self.postpone(key, BUSY_PAUSE);
        }
        for (store, plan) in self.sites.stores.iter_mut().zip(&plans) {
            store.run_checked(0, plan).await?;
        }
        Ok(())
    }

    async fn enforce(&mut self, db: u32, rulings: &[Ruling], thorough: bool) -> Result<()> {
        let dcs = self.sites.stores.len();
        let mut outcomes = vec![Outcome::Done; rulings.len()];
        for (from, to) in (0..dcs * dcs)
            .map(|pair| (pair / dcs, pair % dcs))
            .filter(|(from, to)| from != to)
        {
            let (mut places, mut orders, mut attempts) = (Vec::new(), Vec::new(), 0);
            for (
                at,
                Ruling {
                    key,
                    versions,
                    verdict,
                    ..
                },
            ) in rulings.iter().enumerate()
            {
                let (source, target) = (versions[from], versions[to]);
                let recipe = match &verdict.action {
                    Action::CopyFrom(winner) if *winner == from && !same(&source, &target) => None,
                    // Another DC takes part only as a witness that the key is still quiet.
                    Action::Rebuild(home, recipe) if *home == to && from == (to + 1) % dcs => {
                        Some(&**recipe)
                    }
                    _ => continue,
                };
                attempts =
                    attempts.max(self.suspects.get(key).map_or(0, |suspect| suspect.attempts));
                places.push(at);
                orders.push(Order {
                    key: &key.name,
                    source,
                    target,
                    recipe,
                });
            }
            let transfer = Transfer {
                from,
                to,
                db,
                thorough,
                attempts,
            };
            for (at, outcome) in places
                .into_iter()
                .zip(transfer.run(&mut self.sites, &orders).await?)
            {
                if let Outcome::Failed(why) = &outcome {
                    let (key, dc) = (&rulings[at].key, &self.sites.stores[to].dc);
                    self.last_failure = Some(format!("cannot repair {key} in DC {dc}: {why}"));
                }
                if outcomes[at] == Outcome::Done {
                    outcomes[at] = outcome;
                }
            }
        }
        for (ruling, outcome) in rulings.iter().zip(outcomes) {
            self.conclude(ruling, outcome);
        }
        Ok(())
    }

    fn conclude(&mut self, Ruling { key, verdict, .. }: &Ruling, outcome: Outcome) {
        match (&verdict.action, outcome) {
            (Action::Keep, _) => self.suspects.remove(key),
            (Action::Leave, _) | (_, Outcome::Failed(_)) => self.leave_unresolved(key),
            (_, Outcome::Changed) => self.postpone(key, BUSY_PAUSE),
            // It stays a suspect until another round has found it equal.
            (Action::CopyFrom(winner) | Action::Rebuild(winner, _), Outcome::Done) => {
                let dc = self.sites.stores[*winner].dc.clone();
                let pin = Some(Pin {
                    dc,
                    since: now_micros(),
                    firm: false,
                });
                let evidence = Evidence {
                    pin,
                    ..Evidence::default()
                };
                self.suspects.update(key, |suspect| {
                    *suspect = Suspect {
                        evidence,
                        ..Suspect::default()
                    }
                });
                if matches!(verdict.action, Action::CopyFrom(_)) {
                    self.summary.status.totals.repaired += 1;
                }
            }
        }
    }

    fn leave_unresolved(&mut self, key: &Key) {
        if self
            .suspects
            .get(key)
            .is_some_and(|suspect| !suspect.unresolved)
        {
            // Keys that stay must not crowd out those that can be repaired.
            if self.summary.status.unresolved >= self.max_unresolved() {
                self.summary.more_unresolved = true;
                return self.suspects.remove(key);
            }
            self.summary.status.unresolved += 1;
            self.suspects
                .update(key, |suspect| suspect.unresolved = true);
        }
        self.postpone(key, UNRESOLVED_PAUSE);
    }

    fn postpone(&mut self, key: &Key, longest: Duration) {
        let attempts = self.suspects.get(key).map_or(0, |suspect| suspect.attempts);
        let pause = (longest / 16 * (1 << attempts.min(4))).as_millis() as u64;
        self.suspects.postpone(key, unix_ms() + pause);
    }
}

fn loss_id(evidence: &Evidence, verdict: &Verdict, versions: &[Version]) -> u64 {
    let mut id = Xxh3::new();
    match (&verdict.loss, &verdict.action) {
        (Loss::Conflict(winner), _) => {
            let contested = evidence
                .spans
                .iter()
                .map(|span| (span.is_contested(), span.written));
            id.update(&contested.max().unwrap_or_default().1.to_le_bytes());
            id.update(winner.as_deref().unwrap_or_default().as_bytes());
        }
        (_, Action::CopyFrom(winner)) => {
            let losers = versions.iter().enumerate().filter(|(dc, _)| dc != winner);
            for print in losers.filter_map(|(_, version)| *version) {
                id.update(
                    &print
                        .content
                        .or(print.dump)
                        .unwrap_or_default()
                        .to_le_bytes(),
                );
            }
        }
        _ => {}
    }
    id.digest()
}
