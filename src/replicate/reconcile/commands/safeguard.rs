//! Keeps `sync` from spreading a loss of data, and records what a finished one has achieved.

use std::collections::BTreeSet;
use std::time::Duration;

use super::sync::{FROM, SyncOptions, TO};
use crate::replicate::reconcile::data::{Plan, Scanner};
use crate::replicate::reconcile::dataset::{Dataset, servers};
use crate::replicate::reconcile::error::{Error, Result};
use crate::replicate::reconcile::sites::Sites;

/// The two DCs as they were at the start.
pub struct Safeguard {
    /// Their [`Dataset::id`]s.
    pub datasets: [u32; 2],
    servers: [u64; 2],
    delete_extra: bool,
}

impl Safeguard {
    /// Refuses a run that looks like a mistake, unless it is forced.
    pub async fn begin(sites: &mut Sites, options: &SyncOptions) -> Result<Self> {
        let SyncOptions {
            from,
            to,
            delete_extra,
            ..
        } = options;
        let target = Dataset::read(&mut sites.stores[TO]).await?;
        let mut source = Dataset::read(&mut sites.stores[FROM]).await?;
        if source.is_none() && target.is_some() {
            // A proxy that has just started may be between the two markers.
            tokio::time::sleep(Duration::from_millis(500)).await;
            source = Dataset::read(&mut sites.stores[FROM]).await?;
        }
        let (source_keys, target_keys) = (count(sites, FROM).await?, count(sites, TO).await?);
        let lacks = |dataset: &Option<Dataset>, dc| {
            dataset.as_ref().is_some_and(|it| it.lacks.contains(dc))
        };
        let emptied = match &source {
            Some(marker) => marker.emptied && lacks(&source, to),
            None => target.is_some(),
        };
        let reversed = lacks(&source, to) && !lacks(&target, from) && source_keys < target_keys / 2;
        let wipes = emptied || (*delete_extra && (source_keys == 0 || reversed));
        if wipes && target_keys > 0 && !options.force {
            return Err(Error::Usage(format!(
                "DC {from} is empty or lacks data, and would overwrite DC {to}. Did you mean \
                 `--from {to} --to {from}`? If not, add --force"
            )));
        }

        let lacking = Dataset::new(BTreeSet::from([from.clone()]), source.is_some());
        let complete = Dataset::new(BTreeSet::new(), false);
        let mut guard = Self {
            datasets: [0; 2],
            servers: [0; 2],
            delete_extra: *delete_extra,
        };
        for (dc, marker, fresh) in [(FROM, source, complete), (TO, target, lacking)] {
            let store = &mut sites.stores[dc];
            guard.servers[dc] = servers(store).await?;
            guard.datasets[dc] = match marker {
                Some(marker) => marker.id,
                None => {
                    Dataset {
                        servers: guard.servers[dc],
                        ..fresh
                    }
                    .establish(store)
                    .await?
                    .id
                }
            };
        }
        Ok(guard)
    }

    /// Fails unless what was read from the source until now can be trusted.
    pub async fn check_source(&self, sites: &mut Sites) -> Result<Dataset> {
        let store = &mut sites.stores[FROM];
        if self.delete_extra && servers(store).await? != self.servers[FROM] {
            return Err(Error::Usage(format!(
                "DC {} has restarted or failed over, and may have lost keys, so nothing more is \
                 deleted; see `twinspan status`, then run this again",
                store.dc
            )));
        }
        self.marker(sites, FROM).await
    }

    /// Whether the target has restarted or failed over since the last call, and so may have lost
    /// some of what was copied.
    pub async fn target_is_new(&mut self, sites: &mut Sites) -> Result<bool> {
        self.marker(sites, TO).await?;
        let now = servers(&mut sites.stores[TO]).await?;
        Ok(std::mem::replace(&mut self.servers[TO], now) != now)
    }

    /// Notes that the target has the source's data.
    pub async fn record_success(&self, sites: &mut Sites) -> Result<()> {
        let nothing_extra = self.delete_extra || !seems_to_have_extra(sites).await?;
        let mut source = self.check_source(sites).await?;
        let mut target = self.marker(sites, TO).await?;
        target.gain(|dc| !source.lacks.contains(dc));
        target.servers = self.servers[TO];
        target.write(&mut sites.stores[TO]).await?;
        if nothing_extra && source.lacks.contains(&sites.stores[TO].dc) {
            source.gain(|dc| dc == sites.stores[TO].dc);
            source.write(&mut sites.stores[FROM]).await?;
        }
        Ok(())
    }

    async fn marker(&self, sites: &mut Sites, dc: usize) -> Result<Dataset> {
        let store = &mut sites.stores[dc];
        let marker = Dataset::read(store).await?;
        marker
            .filter(|marker| marker.id == self.datasets[dc])
            .ok_or_else(|| {
                Error::Usage(format!(
                    "DC {} has lost data meanwhile, so the copy has stopped; see `twinspan status`",
                    store.dc
                ))
            })
    }
}

/// About how many keys a DC has. It is zero only if users have none there.
async fn count(sites: &mut Sites, dc: usize) -> Result<u64> {
    let mut scanner = Scanner::default();
    let page = scanner.next(&mut sites.stores[dc], 100).await?;
    Ok(page.map_or(0, |_| scanner.total))
}

/// Whether a sample of the target's keys has one that the source lacks.
async fn seems_to_have_extra(sites: &mut Sites) -> Result<bool> {
    let mut scanner = Scanner::default();
    while let Some(page) = scanner.next(&mut sites.stores[TO], 1000).await? {
        let plan = Plan::for_each("EXISTS", &page.keys);
        let held = match sites.stores[FROM].run_checked(page.db, &plan).await {
            Err(Error::NoDatabase { .. }) => return Ok(true),
            held => held?,
        };
        if held.iter().any(|held| held.int() == Some(0)) {
            return Ok(true);
        }
        if scanner.seen >= 1000 {
            break;
        }
    }
    Ok(false)
}
