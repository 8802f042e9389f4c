//! Makes keys in one DC equal to those in another, unless either has changed.
//!
//! The caller has seen both copies stay the same across a barrier, so no write that the source's
//! copy contains is still on its way to the target. What is left to guard against is a newer write:
//! - a key that the target lacks is created only if it is still missing;
//! - any other is watched from before a second barrier until the transaction that replaces it.
//!
//! One race remains: a write that changes nothing in the target, such as deleting a key that is
//! not there yet, and arrives just before the copy. So the caller must compare the key once more.

use std::collections::BTreeMap;

use super::data::{self, Lane, Outcome, Parcel, Plan, Store, Version, Wanted, batches, same};
use super::error::{Error, Result, error_text};
use super::names::marked_transaction;
use super::sites::Sites;
use crate::resp::{Reply, Requests, key_slot};

/// Transactions that wait for one barrier, each on a connection of its own.
const LANES: usize = 64;
/// Keys in a transaction, which holds up the server for as long as it takes.
const TRANSACTION_KEYS: usize = 256;

pub struct Order<'a> {
    pub key: &'a [u8],
    pub source: Version,
    pub target: Version,
    /// Commands that make the value, in place of the source's copy.
    pub recipe: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    pub db: u32,
    /// How the versions in the orders were looked at.
    pub thorough: bool,
    /// One changed key aborts all that share its transaction, so this makes the next ones smaller.
    pub attempts: u32,
}

impl Transfer {
    /// One outcome for each order.
    pub async fn run(self, sites: &mut Sites, orders: &[Order<'_>]) -> Result<Vec<Outcome>> {
        let mut outcomes = vec![Outcome::Changed; orders.len()];
        if orders.is_empty() || sites.disown_streams().await? {
            return Ok(outcomes);
        }
        let (missing, present): (Vec<usize>, Vec<usize>) = (0..orders.len())
            .partition(|&at| orders[at].target.is_none() && orders[at].recipe.is_none());
        let result = match self.create(sites, orders, &missing, &mut outcomes).await {
            Ok(()) => self.replace(sites, orders, &present, &mut outcomes).await,
            failed => failed,
        };
        sites.stores[self.to].shrink();
        match result {
            Err(error @ Error::NoDatabase { .. }) => {
                Ok(vec![Outcome::Failed(error.to_string()); orders.len()])
            }
            result => result.map(|()| outcomes),
        }
    }

    async fn create(
        self,
        sites: &mut Sites,
        orders: &[Order<'_>],
        chosen: &[usize],
        outcomes: &mut [Outcome],
    ) -> Result<()> {
        let (source, target) = self.stores(sites)?;
        for batch in batches(&sizes(orders, chosen), source.batch_bytes) {
            let parcels = self
                .pack(source, target, orders, &chosen[batch], outcomes)
                .await?;
            let slots = by_slot(target, parcels, |(at, _)| orders[*at].key)?;
            let mut plan = Plan::default();
            let mut transactions = Vec::new();
            for (&slot, parcels) in &slots {
                for parcels in parcels.chunks(TRANSACTION_KEYS) {
                    let start = plan.len();
                    plan.push_together(slot, &transaction(slot, parcels));
                    transactions.push((start..plan.len(), parcels));
                }
            }
            let replies = target.run(self.db, &plan).await?;
            for (range, parcels) in transactions {
                judge(
                    target,
                    range.filter_map(|at| replies.get(at)),
                    parcels,
                    outcomes,
                );
            }
        }
        Ok(())
    }

    async fn replace(
        self,
        sites: &mut Sites,
        orders: &[Order<'_>],
        chosen: &[usize],
        outcomes: &mut [Outcome],
    ) -> Result<()> {
        let (source, target) = self.stores(sites)?;
        let width = TRANSACTION_KEYS >> (2 * self.attempts.min(4));
        let mut groups: Vec<(u16, Vec<usize>)> = Vec::new();
        for (slot, chosen) in by_slot(target, chosen.to_vec(), |&at| orders[at].key)? {
            for batch in batches(&sizes(orders, &chosen), source.batch_bytes) {
                groups.extend(
                    chosen[batch]
                        .chunks(width)
                        .map(|group| (slot, group.to_vec())),
                );
            }
        }
        for wave in groups.chunks(LANES) {
            let mut lanes = Vec::new();
            for (slot, group) in wave {
                lanes.push(
                    self.watch(&mut sites.stores[self.to], *slot, orders, group)
                        .await?,
                );
            }
            sites.barrier().await?;
            let (source, target) = self.stores(sites)?;
            let watched = wave.iter().flat_map(|(_, group)| group);
            let keys: Vec<&[u8]> = watched.map(|&at| orders[at].key).collect();
            let now = data::look(&mut [source, target], self.db, &keys, self.thorough).await?;
            let mut now = now.into_iter();
            for ((slot, group), lane) in wave.iter().zip(lanes) {
                let mut unchanged = Vec::new();
                for (&at, now) in group.iter().zip(now.by_ref()) {
                    if same(&orders[at].source, &now[0]) && same(&orders[at].target, &now[1]) {
                        unchanged.push(at);
                    }
                }
                let Some(mut lane) = lane else { continue };
                let parcels = self
                    .pack(source, target, orders, &unchanged, outcomes)
                    .await?;
                let replies = target
                    .exchange(&mut lane, &transaction(*slot, &parcels))
                    .await?;
                judge(target, replies.iter(), &parcels, outcomes);
                // Whatever its outcome, EXEC has ended the watch.
                if replies.last().is_some_and(|exec| !exec.is_error()) {
                    target.release(lane);
                }
            }
        }
        Ok(())
    }

    /// `None` if the keys cannot be watched just now, as while their slot moves.
    async fn watch(
        self,
        target: &mut Store,
        slot: u16,
        orders: &[Order<'_>],
        group: &[usize],
    ) -> Result<Option<Lane>> {
        let primary = target.deployment()?.shard_of(slot).primary.clone()?;
        let mut lane = target.lane(&primary, self.db).await?;
        let mut watch: Vec<&[u8]> = vec![b"WATCH"];
        watch.extend(group.iter().map(|&at| orders[at].key));
        let replies = target.exchange(&mut lane, &Requests::of(&watch)).await?;
        match replies.last().map(|reply| target.check(reply)) {
            Some(Ok(_)) => Ok(Some(lane)),
            Some(Err(error)) if !error.may_pass() => Err(error),
            _ => Ok(None),
        }
    }

    /// The parcels that could be packed, each with the index of its order.
    async fn pack(
        self,
        source: &mut Store,
        target: &mut Store,
        orders: &[Order<'_>],
        chosen: &[usize],
        outcomes: &mut [Outcome],
    ) -> Result<Vec<(usize, Parcel)>> {
        let (mut parcels, mut copied, mut wanted) = (Vec::new(), Vec::new(), Vec::new());
        for &at in chosen {
            let Order {
                key,
                source,
                target,
                recipe,
            } = orders[at];
            if let Some(recipe) = recipe {
                let recipe = Requests::parse(recipe).unwrap_or_default();
                let mut commands = Requests::of(&[b"UNLINK".as_slice(), key]);
                commands.extend_from(&recipe, 0..recipe.len());
                parcels.push((at, Parcel(commands)));
            } else {
                copied.push(at);
                wanted.push(Wanted {
                    key,
                    version: source,
                    replace: target.is_some(),
                });
            }
        }
        for (at, packed) in copied
            .into_iter()
            .zip(data::pack(source, target, self.db, &wanted).await?)
        {
            match packed {
                Ok(parcel) => parcels.push((at, parcel)),
                Err(outcome) => outcomes[at] = outcome,
            }
        }
        Ok(parcels)
    }

    fn stores(self, sites: &mut Sites) -> Result<(&mut Store, &mut Store)> {
        match sites.stores.get_disjoint_mut([self.from, self.to]) {
            Ok([source, target]) => Ok((source, target)),
            Err(_) => Err(Error::Usage("a DC cannot be copied to itself".to_owned())),
        }
    }
}

fn sizes(orders: &[Order<'_>], chosen: &[usize]) -> Vec<u64> {
    chosen
        .iter()
        .map(|&at| orders[at].source.map_or(0, |print| print.size))
        .collect()
}

/// What may share a transaction: in a Cluster the keys of one slot, and otherwise all.
fn by_slot<'k, T>(
    target: &Store,
    items: Vec<T>,
    key: impl Fn(&T) -> &'k [u8],
) -> Result<BTreeMap<u16, Vec<T>>> {
    let is_cluster = target.deployment()?.is_cluster;
    let mut slots = BTreeMap::<u16, Vec<T>>::new();
    for item in items {
        let slot = if is_cluster { key_slot(key(&item)) } else { 0 };
        slots.entry(slot).or_default().push(item);
    }
    Ok(slots)
}

fn transaction(slot: u16, parcels: &[(usize, Parcel)]) -> Requests {
    marked_transaction(slot, parcels.iter().map(|(_, parcel)| &parcel.0))
}

/// Reads the replies to one transaction, from `MULTI` to `EXEC`.
fn judge<'a>(
    target: &mut Store,
    replies: impl Iterator<Item = Reply<'a>> + Clone,
    parcels: &[(usize, Parcel)],
    outcomes: &mut [Outcome],
) {
    if let Some(refusal) = replies.clone().find(|reply| reply.is_error()) {
        if !Error::refused(&target.dc, refusal).may_pass() {
            for (at, _) in parcels {
                outcomes[*at] = Outcome::Failed(error_text(refusal));
            }
        }
    } else if let Some(exec) = replies.last().filter(|exec| exec.is_aggregate()) {
        let mut after_mark = exec.items().skip(1);
        for (at, parcel) in parcels {
            outcomes[*at] = parcel.outcome(target, after_mark.by_ref());
        }
    }
}
