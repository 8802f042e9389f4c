//! Background scans, which make a suspect of every key that differs.

use std::collections::BTreeSet;

use super::Leader;
use crate::replicate::clock::unix_ms;
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::sites::all_same;
use crate::replicate::reconcile::sweep::Sweep;

pub struct Scan {
    sweep: Sweep,
    /// The DCs whose lost writes it makes up for. With none, it only reports.
    unrecorded: BTreeSet<String>,
}

impl Leader {
    /// The scan that is under way or called for, by the DCs that it is to make up for.
    pub(super) fn scan_owed(&self) -> Option<BTreeSet<String>> {
        let running = self.scan.as_ref().map(|scan| &scan.unrecorded);
        let wanted = self.suspects.wanted_scan();
        running.or(wanted)?;
        Some(
            running
                .into_iter()
                .chain(wanted)
                .flatten()
                .cloned()
                .collect(),
        )
    }

    pub(super) fn unrecorded(&self) -> BTreeSet<String> {
        self.scan_owed().unwrap_or_default()
    }

    /// Takes the scan a step further, or starts one that is due. Returns the keys looked at.
    pub(super) async fn scan_step(&mut self) -> Result<usize> {
        if self.scan.is_none() {
            self.start_scan().await?;
        }
        let count = (self.keys_per_second() / 4).clamp(1, 5000);
        let Some(scan) = self
            .scan
            .as_mut()
            .filter(|_| self.suspects.has_room_for_more())
        else {
            return Ok(0);
        };
        let mut sweep = scan.sweep.clone();
        let Some(page) = sweep.next(&mut self.sites, count).await? else {
            tracing::info!("finished comparing all keys");
            self.summary.status.totals.scans += 1;
            (self.scan, self.summary.last_scan) = (None, unix_ms());
            return Ok(0);
        };
        let keys: Vec<&[u8]> = page.keys.iter().map(Vec::as_slice).collect();
        let rows = self.sites.look(page.db, &keys, false).await?;
        for (key, _) in keys
            .iter()
            .zip(rows)
            .filter(|(_, versions)| !all_same(versions))
        {
            self.suspects.update(&Key::new(page.db, key), |suspect| {
                (suspect.evidence).add_unrecorded(&scan.unrecorded, self.gaps_until);
                suspect.due = 0;
            });
        }
        scan.sweep = sweep;
        self.summary.status.totals.checked += keys.len() as u64;
        Ok(count)
    }

    async fn start_scan(&mut self) -> Result<()> {
        let since_last = u128::from(unix_ms().saturating_sub(self.summary.last_scan));
        let sweep = self.settings.dual_write.reconcile.sweep;
        let unlisted = self.summary.more_unresolved && self.summary.status.unresolved == 0;
        if unlisted || sweep.is_some_and(|pause| since_last >= pause.as_millis()) {
            self.suspects.want_scan([]);
        }
        if self.suspects.wanted_scan().is_none() {
            return Ok(());
        }
        // A backlog would make every key in it a suspect.
        self.sites.barrier().await?;
        let unrecorded = self.suspects.take_wanted_scan().unwrap_or_default();
        tracing::info!(?unrecorded, "comparing all keys");
        self.summary.more_unresolved = false;
        self.scan = Some(Scan {
            sweep: Sweep::of_first(self.sites.stores.len()),
            unrecorded,
        });
        Ok(())
    }
}
