//! Reads what the sources and commands have left in each DC, and stores the suspects.

use std::collections::VecDeque;

use super::Leader;
use crate::journal::SourceId;
use crate::replicate::clock::{now_micros, unix_ms};
use crate::replicate::reconcile::data::Plan;
use crate::replicate::reconcile::error::{Error, Result};
use crate::replicate::reconcile::judge::{Pin, Suspect};
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::registry::Registry;
use crate::replicate::reconcile::trail::Entry;
use crate::replicate::reconcile::{names, stored};
use crate::resp::Reply;

/// Trail entries in one read.
const PAGE: usize = 64;
const SAVE_BATCH: usize = 2000;
/// How long the entry of a source that has left is kept, in milliseconds.
const FAREWELL: u64 = 3_600_000;

/// The leader's place in one DC's trail.
#[derive(Default)]
pub struct Reading {
    last_id: Option<Vec<u8>>,
    /// Entries that a successor would need: id, source, and when their last write was applied.
    kept: VecDeque<(Vec<u8>, SourceId, u64)>,
}

impl Leader {
    pub(super) async fn take_in(&mut self) -> Result<()> {
        // First, so that the trail that is read next holds all that the registry vouches for.
        let registry = self.sites.registry().await?;
        let mut receipts = Vec::new();
        for dc in 0..self.sites.stores.len() {
            receipts.push(self.read_dc(dc).await?);
        }
        let skew = self.settings.dual_write.reconcile.clock_skew.as_micros() as u64;
        if self.suspects.take_new_gap() {
            self.gaps_until = now_micros() + skew;
        }
        self.summary.status.totals.repaired += self.suspects.take_copied();

        // With `fallback`, one source writes in two DCs, and can conflict with itself.
        let with_itself = self.settings.dual_write.fallback;
        let deliveries = registry.deliveries();
        let horizon = |source: SourceId| {
            let rivals = deliveries
                .iter()
                .filter(|link| with_itself || link.source != source);
            // A source that has just started may not be registered yet.
            rivals
                .map(|link| link.delivered)
                .fold((unix_ms() - 1000) * 1000, u64::min)
        };
        self.window.forget(horizon);
        self.save().await?;
        if receipts.iter().any(|receipt| !receipt.is_empty()) {
            self.publish().await?;
        }
        for (dc, mut receipt) in receipts.into_iter().enumerate() {
            let kept = &mut self.readings[dc].kept;
            let spent = kept
                .iter()
                .take_while(|(_, source, last)| last.saturating_add(skew) < horizon(*source));
            if let Some((id, ..)) = kept.drain(..spent.count()).next_back() {
                receipt.push(&[b"XTRIM".as_slice(), names::TRAIL.as_bytes(), b"MINID", &id]);
                receipt.push(&[b"XDEL".as_slice(), names::TRAIL.as_bytes(), &id]);
            }
            forget_departed(&registry, &self.sites.stores[dc].dc, &mut receipt);
            self.sites.stores[dc].run_checked(0, &receipt).await?;
        }
        Ok(())
    }

    /// Returns the commands that remove the requests it has taken, to be run once they are stored.
    async fn read_dc(&mut self, dc: usize) -> Result<Plan> {
        let mut receipt = Plan::default();
        let mut plan = Plan::default();
        plan.push(&["SMEMBERS", names::UNRECORDED]);
        plan.push(&["HRANDFIELD", names::HANDOVER, "1000", "WITHVALUES"]);
        loop {
            let from = self.readings[dc]
                .last_id
                .as_ref()
                .map_or(b"-".to_vec(), |id| [b"(", &id[..]].concat());
            let count = PAGE.to_string();
            plan.push(&[
                b"XRANGE".as_slice(),
                names::TRAIL.as_bytes(),
                &from,
                b"+",
                b"COUNT",
                count.as_bytes(),
            ]);
            let replies = self.sites.stores[dc]
                .run_checked(0, &std::mem::take(&mut plan))
                .await?;
            let mut replies: Vec<Reply> = replies.iter().collect();
            let page = replies.pop().unwrap_or(Reply::new(b""));
            if let [unrecorded, handover] = replies[..] {
                self.take_requests(dc, unrecorded, handover, &mut receipt)?;
            }
            self.take_trail(dc, page)?;
            if page.items().len() < PAGE {
                return Ok(receipt);
            }
        }
    }

    fn take_requests(
        &mut self,
        dc: usize,
        unrecorded: Reply<'_>,
        handover: Reply<'_>,
        receipt: &mut Plan,
    ) -> Result<()> {
        for origin in unrecorded.items().filter_map(Reply::text) {
            match origin {
                "" => self.suspects.wake_unresolved(),
                origin => self.suspects.want_scan([origin]),
            }
            receipt.push(&["SREM", names::UNRECORDED, origin]);
        }
        for (field, pin) in handover
            .pairs()
            .filter_map(|(field, pin)| field.bytes().zip(pin.bytes()))
        {
            if !self.suspects.has_room_for_more() {
                break;
            }
            let pin: Pin = stored::decode(pin, &self.sites.stores[dc].dc, "a key from `sync`")?;
            if let Some(key) = Key::decode(field) {
                self.suspects.update(&key, |suspect| {
                    (suspect.evidence.pin, suspect.unresolved, suspect.due) = (Some(pin), false, 0);
                });
            }
            receipt.push(&[b"HDEL".as_slice(), names::HANDOVER.as_bytes(), field]);
        }
        Ok(())
    }

    fn take_trail(&mut self, dc: usize, page: Reply<'_>) -> Result<()> {
        let (target, reading) = (&self.sites.stores[dc].dc, &mut self.readings[dc]);
        for item in page.items() {
            let id = item
                .item(0)
                .and_then(Reply::bytes)
                .unwrap_or_default()
                .to_vec();
            let entry = item
                .item(1)
                .and_then(|fields| Entry::decode(fields.field("w")?.bytes()?));
            let entry = entry.ok_or_else(|| Error::Format {
                dc: target.clone(),
                what: "the trail",
            })?;
            reading
                .kept
                .push_back((id.clone(), entry.source, entry.last));
            reading.last_id = Some(id);
            self.window.add(target, entry, &mut self.suspects);
        }
        Ok(())
    }

    /// Stores the suspects that have changed, in the DC that has the lease.
    pub(super) async fn save(&mut self) -> Result<()> {
        let mut plan = Plan::default();
        let mut unsaved = self.suspects.unsaved().peekable();
        while let Some((key, suspect)) = unsaved.next() {
            let (hash, field) = (names::SUSPECTS.as_bytes(), key.encode());
            match suspect {
                Some(suspect) => {
                    plan.push(&[b"HSET".as_slice(), hash, &field, &stored::encode(suspect)])
                }
                None => plan.push(&[b"HDEL".as_slice(), hash, &field]),
            }
            if plan.len() == SAVE_BATCH || unsaved.peek().is_none() {
                self.sites.stores[0]
                    .run_checked(0, &std::mem::take(&mut plan))
                    .await?;
            }
        }
        drop(unsaved);
        self.suspects.saved();
        if self.scan_owed() != self.summary.scan_owed {
            self.publish().await?;
        }
        Ok(())
    }

    /// Takes over the suspects of earlier leaders. If the DCs have changed, they may be in any.
    pub(super) async fn load_suspects(&mut self) -> Result<()> {
        for dc in (0..self.sites.stores.len()).rev() {
            let store = &mut self.sites.stores[dc];
            let mut cursor = "0".to_owned();
            loop {
                let scan = ["HSCAN", names::SUSPECTS, &cursor, "COUNT", "1000"];
                let reply = store.call(&scan.map(str::as_bytes)).await?;
                let (next, suspects) = reply.view().page().ok_or_else(|| Error::Format {
                    dc: store.dc.clone(),
                    what: "the reply to HSCAN",
                })?;
                for (key, suspect) in suspects.pairs() {
                    let loaded: Suspect = stored::decode(
                        suspect.bytes().unwrap_or_default(),
                        &store.dc,
                        "a suspect",
                    )?;
                    if let Some(key) = key.bytes().and_then(Key::decode) {
                        self.suspects.update(&key, |suspect| *suspect = loaded);
                    }
                }
                cursor = next.to_owned();
                if cursor == "0" {
                    break;
                }
            }
        }
        self.save().await?;
        for store in &mut self.sites.stores[1..] {
            store.call(&[b"UNLINK", names::SUSPECTS.as_bytes()]).await?;
        }
        Ok(())
    }
}

fn forget_departed(registry: &Registry, dc: &str, receipt: &mut Plan) {
    for (id, presence) in registry.newest() {
        let listed = registry
            .0
            .get(dc)
            .is_some_and(|entries| entries.contains_key(&id));
        if listed && presence.left && presence.seen + FAREWELL < unix_ms() {
            receipt.push(&["HDEL", names::SOURCES, &id.to_string()]);
        }
    }
}
