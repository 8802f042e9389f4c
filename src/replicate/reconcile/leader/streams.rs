//! Removes the checkpoints of replication streams that have ended.
//!
//! Each failover or restart begins a new stream, so they would pile up. A stream's checkpoints are
//! what keeps two journals from both delivering it, so they stay until no journal can.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::config::Live;
use crate::replicate::own_keys::{CLAIMS, STREAMS};
use crate::replicate::reconcile::data::Plan;
use crate::replicate::reconcile::dataset::servers;
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::registry::{Barrier, Presence};
use crate::replicate::reconcile::sites::Sites;
use crate::replicate::ship::stream_checkpoint_keys;
use crate::resp::OwnedReply;

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// Works beside the repairs, on connections of its own, so that neither holds up the other.
pub struct Janitor {
    sites: Sites,
    live: Live,
    /// By replication id, since when each listed stream has been seen to have ended.
    ended: BTreeMap<String, Instant>,
}

impl Janitor {
    pub fn new(sites: Sites, live: Live) -> Self {
        let ended = BTreeMap::new();
        Self { sites, live, ended }
    }

    /// How long journals keep their past.
    fn retain(&self) -> Duration {
        self.live.borrow().dual_write.journal.retain
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            pause(self.retain()).await;
            if let Err(error) = self.tidy().await {
                tracing::debug!("the checkpoints of ended streams stay for now: {error}");
            }
        }
    }

    async fn tidy(&mut self) -> Result<()> {
        let overdue = self.overdue().await?;
        if overdue.is_empty() {
            return Ok(());
        }
        // Other servers than these may lack what the barrier saw delivered.
        let before = self.sites.servers().await?;
        // Unlike a repair's, this barrier hurries nobody and waits for however long it takes.
        let (mut barrier, start) = (Barrier::default(), Instant::now());
        while !barrier.awaited(&self.sites.registry().await?).is_empty() {
            pause(start.elapsed()).await;
        }
        for id in self.overdue().await?.intersection(&overdue) {
            self.remove_checkpoints(id, &before).await?;
        }
        Ok(())
    }

    async fn remove_checkpoints(&mut self, id: &str, servers_before: &[u64]) -> Result<()> {
        // A proxy that has had a DC removed from its file keeps its backlog, and no barrier sees that.
        let registry = self.sites.registry().await?;
        let sources = registry.newest();
        let is_covered = |dc: &String| {
            let covers = |it: &&Presence| it.left || it.dc == *dc || it.links.contains(dc);
            sources.values().all(covers)
        };
        for (store, &before) in self.sites.stores.iter_mut().zip(servers_before) {
            let on_listing = |command: &'static str| [command, STREAMS, id].map(str::as_bytes);
            if !is_covered(&store.dc)
                || store.call(&on_listing("HEXISTS")).await?.view().int() != Some(1)
                || servers(store).await? != before
            {
                continue;
            }
            let keys = stream_checkpoint_keys(id, &*store.deployment()?);
            let removed = store.run_checked(0, &Plan::for_each("DEL", keys)).await?;
            if removed.iter().all(|count| count.int() == Some(0)) {
                store.call(&on_listing("HDEL")).await?;
            } else {
                // A replica that is behind can bring some back, so it stays listed for another turn.
                self.ended.insert(id.to_owned(), Instant::now());
            }
        }
        Ok(())
    }

    /// The streams that no master and no claim has named for as long as journals keep their past.
    async fn overdue(&mut self) -> Result<BTreeSet<String>> {
        let (mut lists, mut claims) = (Vec::new(), Vec::new());
        for store in &mut self.sites.stores {
            lists.push(store.call(&[b"HGETALL", STREAMS.as_bytes()]).await?);
            claims.push(store.call(&[b"HGETALL", CLAIMS.as_bytes()]).await?);
        }
        self.list_claimed(&lists, &claims).await?;
        // Nothing can be said of a DC that this proxy has yet to be told of.
        let is_known = |dc: &str| self.sites.stores.iter().any(|store| store.dc == dc);
        let mut ended: Vec<&str> = (lists.iter().flat_map(|list| list.view().pairs()))
            .filter(|(_, dc)| dc.text().is_some_and(is_known))
            .filter_map(|(id, _)| id.text())
            .collect();
        if !ended.is_empty() {
            let masters = self.replication_info().await?;
            ended.retain(|id| {
                let finder = memchr::memmem::Finder::new(id);
                let names_it = |reply: &OwnedReply| finder.find(reply.view().frame()).is_some();
                !claims.iter().chain(&masters).any(names_it)
            });
        }
        let since = |id: &str| self.ended.get(id).copied().unwrap_or_else(Instant::now);
        self.ended = (ended.into_iter().map(|id| (id.to_owned(), since(id)))).collect();
        let overdue = (self.ended.iter()).filter(|(_, since)| since.elapsed() >= self.retain());
        Ok(overdue.map(|(id, _)| id.clone()).collect())
    }

    /// That of every master in every DC.
    async fn replication_info(&mut self) -> Result<Vec<OwnedReply>> {
        let mut replies = Vec::new();
        for store in &mut self.sites.stores {
            for master in store.deployment()?.primaries()? {
                let question: [&[u8]; 2] = [b"INFO", b"replication"];
                replies.push(store.call_node(&master, 0, &question).await?);
            }
        }
        Ok(replies)
    }

    /// A shipper lists a stream only once, and a DC can refuse that or lose it in a failover.
    async fn list_claimed(&mut self, lists: &[OwnedReply], claims: &[OwnedReply]) -> Result<()> {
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

/// Short beside a wait of this length.
async fn pause(wait: Duration) {
    sleep((wait / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
}
