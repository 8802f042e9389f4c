//! Finds out, from a sample of keys, whether a DC without a marker lacks the others' data.

use std::collections::BTreeSet;

use super::Leader;
use crate::replicate::reconcile::data::{Scanner, same};
use crate::replicate::reconcile::dataset::Dataset;
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::sites::Finding;
use crate::replicate::reconcile::trail::Marks;

const SAMPLE: usize = 1000;

/// What a sample of one DC's keys shows about each DC.
struct Sample {
    /// Every key was looked at, and found equal.
    has_all: Vec<bool>,
    /// A key differs, and no write accounts for that.
    lacks_some: Vec<bool>,
}

impl Leader {
    /// Says whether every DC has its marker.
    pub(super) async fn read_datasets(&mut self) -> Result<bool> {
        for (store, known) in self.sites.stores.iter_mut().zip(&mut self.datasets) {
            let dataset = Dataset::read(store).await?;
            if std::mem::replace(known, dataset) != *known {
                self.suspects.wake_unresolved();
            }
        }
        Ok(self.datasets.iter().all(Option::is_some))
    }

    /// Gives a marker to each DC that has none.
    pub(super) async fn mark_datasets(&mut self) -> Result<()> {
        let dcs = self.sites.names();
        let mut samples = Vec::new();
        for dc in 0..dcs.len() {
            samples.push(self.sample(dc).await?);
        }
        self.read_datasets().await?;
        let marked: Vec<bool> = self.datasets.iter().map(Option::is_some).collect();
        for dc in (0..dcs.len()).filter(|&dc| !marked[dc]) {
            // Against a DC that has kept its marker, the burden of proof is on this one.
            let lacks = |&other: &usize| match marked[other] {
                true => !samples[other].has_all[dc],
                false => other != dc && samples[other].lacks_some[dc],
            };
            let lacks: BTreeSet<String> = (0..dcs.len())
                .filter(lacks)
                .map(|at| dcs[at].clone())
                .collect();
            let dataset = Dataset::new(lacks, marked.contains(&true));
            if let Some(problem) = dataset.problem(&dcs[dc]) {
                tracing::warn!("{problem}");
            }
            dataset.write(&mut self.sites.stores[dc]).await?;
            self.datasets[dc] = Some(dataset);
        }
        Ok(())
    }

    /// Notices when a small data set has become equal without a `sync`.
    pub(super) async fn review_datasets(&mut self) -> Result<()> {
        for (source, name) in self.sites.names().iter().enumerate() {
            if !self
                .datasets
                .iter()
                .flatten()
                .any(|dataset| dataset.lacks.contains(name))
            {
                continue;
            }
            let mut glimpse = Scanner::default();
            glimpse.next(&mut self.sites.stores[source], 1).await?;
            if glimpse.total > SAMPLE as u64 {
                continue;
            }
            let before = self.datasets.clone();
            let sample = self.sample(source).await?;
            self.read_datasets().await?;
            for (dc, dataset) in self.datasets.iter_mut().enumerate() {
                if *dataset == before[dc]
                    && let Some(dataset) = dataset
                        .as_mut()
                        .filter(|d| sample.has_all[dc] && d.lacks.contains(name))
                {
                    dataset.gain(|lacked| lacked == name);
                    dataset.write(&mut self.sites.stores[dc]).await?;
                    self.suspects.wake_unresolved();
                }
            }
        }
        Ok(())
    }

    async fn sample(&mut self, source: usize) -> Result<Sample> {
        let dcs = self.sites.stores.len();
        let mut sample = Sample {
            has_all: vec![true; dcs],
            lacks_some: vec![false; dcs],
        };
        let mut scanner = Scanner::default();
        while let Some(page) = scanner.next(&mut self.sites.stores[source], SAMPLE).await? {
            let keys: Vec<&[u8]> = page.keys.iter().map(Vec::as_slice).collect();
            let mut before = self.sites.look(page.db, &keys, false).await?;
            let mut differs = before
                .iter()
                .map(|row| !row.iter().all(|version| same(&row[source], version)));
            let keys: Vec<&[u8]> = keys
                .into_iter()
                .filter(|_| differs.next() == Some(true))
                .collect();
            before.retain(|row| !row.iter().all(|version| same(&row[source], version)));
            if !keys.is_empty() {
                self.sites.barrier().await?;
                self.take_in().await?;
            }
            let findings = self
                .sites
                .look_again(page.db, &keys, &before, false)
                .await?;
            for (key, finding) in keys.iter().zip(findings) {
                let Finding::Quiet(versions) = finding else {
                    sample.has_all.fill(false);
                    continue;
                };
                let explained = self.is_explained(&Key::new(page.db, key));
                for (dc, version) in versions.iter().enumerate() {
                    let lacks = versions[source].is_some() && !same(&versions[source], version);
                    sample.has_all[dc] &= !lacks;
                    sample.lacks_some[dc] |= lacks && !explained;
                }
            }
            if scanner.seen >= SAMPLE as u64 {
                sample.has_all.fill(false);
                break;
            }
        }
        Ok(sample)
    }

    /// Whether a write accounts for the key's copies being different.
    fn is_explained(&self, key: &Key) -> bool {
        let causes = Marks::SCRIPT | Marks::UNREPLAYED | Marks::LATE;
        let causes = causes | Marks::RACED | Marks::CONTESTED;
        self.suspects.get(key).is_some_and(|suspect| {
            suspect
                .evidence
                .spans
                .iter()
                .any(|span| span.marks.has(causes))
        })
    }
}
