//! One page of a `sync`.

use super::safeguard::Safeguard;
use super::sync::{FROM, SyncReport, TO};
use crate::replicate::clock::now_micros;
use crate::replicate::reconcile::data::{self, Outcome, Plan, same};
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::judge::Pin;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::sites::{Finding, Sites};
use crate::replicate::reconcile::transfer::{Order, Transfer};
use crate::replicate::reconcile::{names, stored};

/// Attempts go on for as long as they settle keys, within these bounds.
const ATTEMPTS: std::ops::Range<u32> = 3..12;
const LISTED_FAILURES: usize = 20;

pub struct Backfill<'a> {
    pub sites: &'a mut Sites,
    pub guard: &'a Safeguard,
    pub db: u32,
    pub delete_extra: bool,
    pub report: &'a mut SyncReport,
}

#[derive(Clone, Copy)]
struct Pending<'k> {
    key: &'k [u8],
    /// This run has written it, so it must follow the source even if that deletes it.
    copied: bool,
}

impl Backfill<'_> {
    /// Makes the keys equal, or hands those that never stop changing to the proxies.
    pub async fn settle(mut self, keys: &[Vec<u8>]) -> Result<()> {
        self.report.keys += keys.len() as u64;
        let mut pending: Vec<Pending> = keys
            .iter()
            .map(|key| Pending { key, copied: false })
            .collect();
        for attempts in 0..ATTEMPTS.end {
            let before = pending.len();
            if before == 0 {
                break;
            }
            pending = self.attempt(&pending, attempts).await?;
            if pending.len() == before && attempts + 1 >= ATTEMPTS.start {
                break;
            }
        }
        self.hand_over(&pending).await
    }

    /// Returns the keys that are not settled yet.
    async fn attempt<'k>(
        &mut self,
        pending: &[Pending<'k>],
        attempts: u32,
    ) -> Result<Vec<Pending<'k>>> {
        let thorough = attempts > 0 || self.sites.stores[TO].refuses_dumps;
        let keys: Vec<&[u8]> = pending.iter().map(|pending| pending.key).collect();
        let findings = self.sites.survey(self.db, &keys, thorough).await?;
        self.guard.check_source(self.sites).await?;
        let (mut unsettled, mut ordered, mut orders) = (Vec::new(), Vec::new(), Vec::new());
        for (&pending, finding) in pending.iter().zip(findings) {
            let Finding::Quiet(versions) = finding else {
                unsettled.push(pending);
                continue;
            };
            let (source, target) = (versions[FROM], versions[TO]);
            if !same(&source, &target) && (source.is_some() || self.delete_extra || pending.copied)
            {
                ordered.push(pending);
                orders.push(Order {
                    key: pending.key,
                    source,
                    target,
                    recipe: None,
                });
            }
        }
        let transfer = Transfer {
            from: FROM,
            to: TO,
            db: self.db,
            thorough,
            attempts,
        };
        let outcomes = transfer.run(self.sites, &orders).await?;

        let mut written = Vec::new();
        for ((pending, order), outcome) in ordered.into_iter().zip(&orders).zip(outcomes) {
            match outcome {
                Outcome::Done => {
                    let count = if order.source.is_some() {
                        &mut self.report.copied
                    } else {
                        &mut self.report.deleted
                    };
                    *count += u64::from(!pending.copied);
                    written.push(order);
                }
                Outcome::Changed => unsettled.push(pending),
                Outcome::Failed(why) => self.fail(pending.key, &why),
            }
        }
        unsettled.extend(self.changed_meanwhile(&written, thorough).await?);
        Ok(unsettled)
    }

    /// Every write reaches the source. If the key is still the same there, none has raced the copy.
    async fn changed_meanwhile<'k>(
        &mut self,
        written: &[&Order<'k>],
        thorough: bool,
    ) -> Result<Vec<Pending<'k>>> {
        if written.is_empty() {
            return Ok(Vec::new());
        }
        self.sites.barrier().await?;
        let keys: Vec<&[u8]> = written.iter().map(|order| order.key).collect();
        let now = data::look(
            &mut [&mut self.sites.stores[FROM]],
            self.db,
            &keys,
            thorough,
        )
        .await?;
        let changed = written
            .iter()
            .zip(now)
            .filter(|(order, now)| !same(&order.source, &now[0]));
        Ok(changed
            .map(|(order, _)| Pending {
                key: order.key,
                copied: true,
            })
            .collect())
    }

    fn fail(&mut self, key: &[u8], why: &str) {
        self.report.failed += 1;
        if self.report.failures.len() < LISTED_FAILURES {
            self.report
                .failures
                .push(format!("{}: {why}", Key::new(self.db, key)));
        }
    }

    async fn hand_over(&mut self, busy: &[Pending<'_>]) -> Result<()> {
        if busy.is_empty() {
            return Ok(());
        }
        self.guard.check_source(self.sites).await?;
        let dc = self.sites.stores[FROM].dc.clone();
        let pin = stored::encode(&Pin {
            dc,
            since: now_micros(),
            firm: true,
        });
        let mut plan = Plan::default();
        for Pending { key, .. } in busy {
            plan.push(&[
                b"HSET".as_slice(),
                names::HANDOVER.as_bytes(),
                &Key::new(self.db, key).encode(),
                &pin,
            ]);
        }
        self.sites.stores[TO].run_checked(0, &plan).await?;
        self.report.handed_over += busy.len() as u64;
        Ok(())
    }
}
