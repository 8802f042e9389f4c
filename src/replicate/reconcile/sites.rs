//! Several DCs at once: looking at keys in all of them, and waiting for writes in flight.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::data::{self, Plan, Store, Version, same};
use super::dataset::servers;
use super::error::{Error, Result};
use super::names;
use super::registry::{self, Barrier, Entries, Registry};
use crate::config::{CaptureMode, Mode, Settings};
use crate::replicate::clock::unix_ms;
use crate::replicate::own_keys::CLAIMS;
use crate::topology::Topology;

const POLL: Duration = Duration::from_millis(5);
const SLOWEST_POLL: Duration = Duration::from_millis(100);

/// Filed under an id that no master has, capture's place in a stream reads as a stream that was lost.
const DISOWN: &str = "\
local disowned = 0
for _, id in ipairs(redis.call('HKEYS', KEYS[1])) do
  if id:sub(1, 1) ~= '-' then
    redis.call('HSET', KEYS[1], '-' .. id, redis.call('HGET', KEYS[1], id))
    disowned = disowned + redis.call('HDEL', KEYS[1], id)
  end
end
return disowned";

pub struct Sites {
    pub stores: Vec<Store>,
    /// How long a barrier waits.
    pub patience: Duration,
    /// Whether a barrier passes over silent sources, whose writes are not in flight but stuck.
    pub ignore_silent: bool,
    silent_after: Duration,
    captures_streams: bool,
    /// The DCs that had no proxy at some time during the last barrier.
    unattended: BTreeSet<String>,
}

/// What two looks at a key, with a barrier between them, have shown.
pub enum Finding {
    /// It changed, so nothing can be said.
    Busy,
    /// These versions owe nothing to writes in flight.
    Quiet(Vec<Version>),
}

impl Finding {
    pub fn of(before: &[Version], after: Vec<Version>) -> Self {
        match before
            .iter()
            .zip(&after)
            .all(|(before, after)| same(before, after))
        {
            true => Self::Quiet(after),
            false => Self::Busy,
        }
    }
}

pub fn all_same(versions: &[Version]) -> bool {
    versions.windows(2).all(|pair| same(&pair[0], &pair[1]))
}

impl Sites {
    /// Every DC, in the order of their names.
    pub fn all(topology: &Arc<Topology>, settings: &Settings) -> Self {
        let dcs: Vec<&str> = settings.datacenters.keys().map(String::as_str).collect();
        Self::new(topology, settings, &dcs)
    }

    pub fn new(topology: &Arc<Topology>, settings: &Settings, dcs: &[&str]) -> Self {
        Self {
            stores: dcs
                .iter()
                .map(|dc| Store::new(topology.clone(), settings, dc))
                .collect(),
            patience: Duration::from_secs(5),
            ignore_silent: false,
            silent_after: settings.dual_write.reconcile.silent_after,
            captures_streams: settings.dual_write.capture == CaptureMode::Replication,
            unattended: BTreeSet::new(),
        }
    }

    /// For a command that runs once. No `dcs` means all of them.
    pub async fn connect(settings: &Arc<Settings>, dcs: &[&str]) -> Result<Self> {
        if settings.mode != Mode::DualWrite {
            let why =
                "this command is for `mode: dual-write`; in split mode Redis replicates by itself";
            return Err(Error::Usage(why.to_owned()));
        }
        if let Some(unknown) = dcs
            .iter()
            .find(|dc| !settings.datacenters.contains_key(**dc))
        {
            let known: Vec<&str> = settings.datacenters.keys().map(String::as_str).collect();
            let known = known.join(", ");
            return Err(Error::Usage(format!(
                "there is no DC `{unknown}`; the file has {known}"
            )));
        }
        let topology = Topology::settled(settings.clone()).await;
        Ok(match dcs {
            [] => Self::all(&topology, settings),
            _ => Self::new(&topology, settings, dcs),
        })
    }

    pub fn names(&self) -> Vec<String> {
        self.stores.iter().map(|store| store.dc.clone()).collect()
    }

    /// Each DC's [`servers`].
    pub async fn servers(&mut self) -> Result<Vec<u64>> {
        let mut reads = Vec::new();
        for store in &mut self.stores {
            reads.push(servers(store));
        }
        try_join_all(reads).await
    }

    /// For each key, its version in each DC.
    pub async fn look(
        &mut self,
        db: u32,
        keys: &[&[u8]],
        thorough: bool,
    ) -> Result<Vec<Vec<Version>>> {
        let mut stores: Vec<&mut Store> = self.stores.iter_mut().collect();
        data::look(&mut stores, db, keys, thorough).await
    }

    /// Looks again, after a barrier, at keys that were seen as `before`.
    pub async fn look_again(
        &mut self,
        db: u32,
        keys: &[&[u8]],
        before: &[Vec<Version>],
        thorough: bool,
    ) -> Result<Vec<Finding>> {
        let after = self.look(db, keys, thorough).await?;
        Ok(before
            .iter()
            .zip(after)
            .map(|(before, after)| Finding::of(before, after))
            .collect())
    }

    /// Looks, waits for the writes in flight, and looks again.
    pub async fn survey(
        &mut self,
        db: u32,
        keys: &[&[u8]],
        thorough: bool,
    ) -> Result<Vec<Finding>> {
        let before = self.look(db, keys, thorough).await?;
        self.barrier().await?;
        self.look_again(db, keys, &before, thorough).await
    }

    /// A barrier does not cover the replication stream of a DC without a proxy. One that starts there
    /// later would ship writes that a copy has brought along already, so it is made to start afresh
    /// and have all keys compared. Returns whether that was news, which calls for another barrier.
    pub async fn disown_streams(&mut self) -> Result<bool> {
        let mut disowned = false;
        for store in &mut self.stores {
            if self.captures_streams && self.unattended.contains(&store.dc) {
                disowned |= store.eval(DISOWN, &[CLAIMS], &[]).await?.view().int() != Some(0);
            }
        }
        Ok(disowned)
    }

    pub async fn registry(&mut self) -> Result<Registry> {
        let mut reads = Vec::new();
        for store in &mut self.stores {
            reads.push(registry::read(store));
        }
        let entries = try_join_all(reads).await?;
        Ok(Registry(self.names().into_iter().zip(entries).collect()))
    }

    /// Returns once every write that had run before the call is applied in all these DCs, and is in
    /// their trails.
    pub async fn barrier(&mut self) -> Result<()> {
        let start = Instant::now();
        let (mut barrier, mut unattended) = (Barrier::default(), BTreeSet::new());
        loop {
            let mut reads = Vec::new();
            for store in &mut self.stores {
                reads.push(hurry_and_read(store));
            }
            let entries = try_join_all(reads).await?;
            let registry = Registry(self.names().into_iter().zip(entries).collect());
            unattended.extend(registry.unattended());
            let (silent, active): (Vec<_>, Vec<_>) = (barrier.awaited(&registry).into_iter())
                .partition(|delivery| delivery.presence.is_silent(unix_ms(), self.silent_after));
            // A source whose clock is behind seems silent, so it gets a moment to show otherwise.
            let waited = start.elapsed();
            let gone = silent.first().filter(|_| !self.ignore_silent);
            match (gone, active.first()) {
                (None, None) => {
                    self.unattended = unattended;
                    return Ok(());
                }
                (Some(gone), _) if waited > Duration::from_secs(2) => {
                    let (id, host) = (gone.source.to_string(), gone.presence.host.clone());
                    return Err(Error::Silent { id, host });
                }
                (_, Some(slow)) if waited > self.patience => {
                    let (id, host) = (slow.source.to_string(), slow.presence.host.clone());
                    return Err(Error::Undelivered {
                        id,
                        host,
                        dc: slow.dc.to_owned(),
                    });
                }
                _ => tokio::time::sleep((waited / 10).clamp(POLL, SLOWEST_POLL)).await,
            }
        }
    }
}

async fn hurry_and_read(store: &mut Store) -> Result<Entries> {
    let mut plan = Plan::default();
    plan.push(&["SET", names::HURRY, "1", "PX", "1000"]);
    // If a full server refuses this, the sources merely report at their usual pace.
    store.run(0, &plan).await?;
    registry::read(store).await
}
