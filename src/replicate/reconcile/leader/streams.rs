//! Removes the checkpoints of replication streams that have ended.
//!
//! Each failover or restart begins a new stream, so they would pile up. A stream's checkpoints are
//! what keeps two journals from both delivering it, so they stay until no journal can.

use super::Leader;
use crate::replicate::clock::unix_ms;
use crate::replicate::own_keys::{CLAIMS, STREAMS};
use crate::replicate::reconcile::data::Plan;
use crate::replicate::reconcile::dataset::servers;
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::registry::{Barrier, Presence, Registry};
use crate::replicate::ship::stream_checkpoint_keys;
use crate::resp::OwnedReply;

/// Streams that are overdue, and wait for every source to deliver what it held by then.
///
/// The wait spans the leader's steps, so it holds up no repair and outlasts a broken link.
#[derive(Default)]
pub struct Ending {
    ids: Vec<String>,
    /// Each DC's [`servers`] at the start. Others may lack what the barrier saw delivered.
    servers: Vec<u64>,
    barrier: Barrier,
    is_delivered: bool,
}

impl Ending {
    pub fn observe(&mut self, registry: &Registry) {
        self.is_delivered = self.barrier.awaited(registry).is_empty();
    }
}

impl Leader {
    pub(super) async fn forget_ended_streams(&mut self) -> Result<()> {
        let mut overdue = self.overdue_streams().await?;
        self.ending.ids.retain(|id| overdue.contains(id));
        if self.ending.is_delivered && !self.ending.ids.is_empty() {
            overdue.retain(|id| !self.ending.ids.contains(id));
            self.remove_checkpoints().await?;
        }
        if self.ending.ids.is_empty() && !overdue.is_empty() {
            self.ending = Ending {
                ids: overdue,
                servers: self.sites.servers().await?,
                ..Ending::default()
            };
        }
        Ok(())
    }

    async fn remove_checkpoints(&mut self) -> Result<()> {
        // A proxy that has had a DC removed from its file keeps its backlog, and no barrier sees that.
        let registry = self.sites.registry().await?;
        let sources = registry.newest();
        let is_covered = |dc: &String| {
            let covers = |it: &&Presence| it.left || it.dc == *dc || it.links.contains(dc);
            sources.values().all(covers)
        };
        while let Some(id) = self.ending.ids.last() {
            for (store, before) in self.sites.stores.iter_mut().zip(&self.ending.servers) {
                let listed = [b"HEXISTS", STREAMS.as_bytes(), id.as_bytes()];
                // A removal takes a while, so the servers are looked at before each.
                if !is_covered(&store.dc)
                    || store.call(&listed).await?.view().int() != Some(1)
                    || servers(store).await? != *before
                {
                    continue;
                }
                let keys = stream_checkpoint_keys(id, &*store.deployment()?);
                let removed = store.run_checked(0, &Plan::for_each("DEL", keys)).await?;
                if removed.iter().all(|count| count.int() == Some(0)) {
                    let unlist = [b"HDEL", STREAMS.as_bytes(), id.as_bytes()];
                    store.call(&unlist).await?;
                } else {
                    // A replica that is behind can bring some back, so it stays listed for another turn.
                    self.summary.ended_streams.insert(id.clone(), unix_ms());
                }
            }
            self.ending.ids.pop();
        }
        Ok(())
    }

    /// The streams that no master and no claim has named for as long as journals keep their past.
    async fn overdue_streams(&mut self) -> Result<Vec<String>> {
        let (mut lists, mut claims) = (Vec::new(), Vec::new());
        for store in &mut self.sites.stores {
            lists.push(store.call(&[b"HGETALL", STREAMS.as_bytes()]).await?);
            claims.push(store.call(&[b"HGETALL", CLAIMS.as_bytes()]).await?);
        }
        self.list_claimed_streams(&lists, &claims).await?;
        // Nothing can be said of a DC that this proxy has yet to be told of.
        let is_known = |dc: &str| self.settings.datacenters.contains_key(dc);
        let mut listed: Vec<String> = (lists.iter().flat_map(|list| list.view().pairs()))
            .filter(|(_, dc)| dc.text().is_some_and(is_known))
            .filter_map(|(id, _)| Some(id.text()?.to_owned()))
            .collect();
        if listed.is_empty() {
            self.summary.ended_streams.clear();
            return Ok(listed);
        }
        let mut named = claims;
        for store in &mut self.sites.stores {
            for master in store.deployment()?.primaries()? {
                let question: [&[u8]; 2] = [b"INFO", b"replication"];
                named.push(store.call_node(&master, 0, &question).await?);
            }
        }
        listed.retain(|id| {
            let finder = memchr::memmem::Finder::new(id);
            (named.iter()).all(|reply| finder.find(reply.view().frame()).is_none())
        });
        let (before, now) = (&self.summary.ended_streams, unix_ms());
        let dated = |id: &String| (id.clone(), before.get(id).copied().unwrap_or(now));
        self.summary.ended_streams = listed.iter().map(dated).collect();
        let grace = self.settings.dual_write.journal.retain.as_millis();
        let ended = self.summary.ended_streams.iter();
        let overdue = ended.filter(|(_, since)| u128::from(now.saturating_sub(**since)) >= grace);
        Ok(overdue.map(|(id, _)| id.clone()).collect())
    }

    /// A shipper lists a stream only once, and a DC can refuse that or lose it in a failover.
    async fn list_claimed_streams(
        &mut self,
        lists: &[OwnedReply],
        claims: &[OwnedReply],
    ) -> Result<()> {
        let dcs = self.sites.names();
        for (store, list) in self.sites.stores.iter_mut().zip(lists) {
            let mut plan = Plan::default();
            for (origin, claims) in dcs.iter().zip(claims).filter(|(dc, _)| **dc != store.dc) {
                let ids = claims.view().pairs().filter_map(|(id, _)| id.text());
                for id in ids.filter(|id| !id.starts_with('-') && list.view().field(id).is_none()) {
                    plan.push(&["HSETNX", STREAMS, id, origin]);
                }
            }
            // A full server gets asked again next time.
            store.run(0, &plan).await?;
        }
        Ok(())
    }
}
