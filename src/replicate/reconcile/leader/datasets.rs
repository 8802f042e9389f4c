//! Finds out, from a sample of keys, whether a DC lacks the others' data: when it has no marker,
//! and after a restart or a failover.

use std::collections::BTreeSet;

use super::Leader;
use crate::replicate::reconcile::data::{Scanner, same};
use crate::replicate::reconcile::dataset::{Dataset, servers};
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::sites::Finding;
use crate::replicate::reconcile::trail::Marks;

/// Keys of each shard.
const SAMPLE: usize = 1000;

/// What a sample of one DC's keys shows about each DC.
struct Sample {
    /// Every key was looked at, and found equal.
    has_all: Vec<bool>,
    /// A key is missing, or has another value, and no write accounts for that.
    misses: Vec<bool>,
    differs: Vec<bool>,
    /// A key that is never quiet gets different replies in the DCs.
    contradicts: bool,
}

/// What is known of one DC when markers are given out.
struct Standing {
    sample: Sample,
    is_marked: bool,
    /// Some of its writes are known not to have been shipped.
    has_unshipped: bool,
}

fn lacks_data_of(standings: &[Standing], dc: usize, other: usize, all_shipped: bool) -> bool {
    let (own, theirs) = (&standings[dc], &standings[other]);
    // Unshipped writes make values differ too. A scan sees to those.
    let differs = theirs.sample.differs[dc] && all_shipped;
    let contradicts = theirs.sample.contradicts && all_shipped;
    let misses = theirs.sample.misses[dc];
    match (own.is_marked, theirs.is_marked) {
        _ if other == dc => false,
        (true, _) => differs || (misses && !theirs.has_unshipped),
        // Against a DC that has kept its marker, the burden of proof is on this one.
        (false, true) => !theirs.sample.has_all[dc],
        // Writes replayed into an empty DC make values that the full one does not lack.
        (false, false) => misses || ((differs || contradicts) && !own.sample.misses[other]),
    }
}

impl Leader {
    /// Says whether every DC has a marker that speaks of its present servers.
    pub(super) async fn read_datasets(&mut self) -> Result<bool> {
        let mut current = true;
        for (store, known) in self.sites.stores.iter_mut().zip(&mut self.datasets) {
            let (dataset, running) = (Dataset::read(store).await?, servers(store).await?);
            current &=
                (dataset.as_ref()).is_some_and(|it| it.servers == running && !it.provisional);
            if std::mem::replace(known, dataset) != *known {
                self.suspects.wake_unresolved();
            }
        }
        Ok(current)
    }

    /// Gives a current marker to each DC that has none.
    pub(super) async fn mark_datasets(&mut self) -> Result<()> {
        let dcs = self.sites.names();
        let (running, mut samples) = (self.sites.servers().await?, Vec::new());
        for dc in 0..dcs.len() {
            samples.push(self.sample(dc).await?);
        }
        self.read_datasets().await?;
        // A first marking that was cut short says nothing against the DCs that it did not reach.
        let is_first = self.datasets.contains(&None)
            && self.datasets.iter().flatten().all(|it| it.provisional);
        let unrecorded = self.unrecorded();
        let standing = |((sample, dataset), dc): ((Sample, &Option<Dataset>), &String)| Standing {
            sample,
            is_marked: dataset.is_some() && !is_first,
            has_unshipped: unrecorded.contains(dc),
        };
        let samples = samples.into_iter().zip(&self.datasets).zip(&dcs);
        let standings: Vec<Standing> = samples.map(standing).collect();
        for dc in 0..dcs.len() {
            let is_marked = standings[dc].is_marked;
            let old = self.datasets[dc].clone().filter(|_| is_marked);
            if old.as_ref().is_some_and(|old| old.servers == running[dc]) {
                continue;
            }
            let mut lacks: BTreeSet<String> = (0..dcs.len())
                .filter(|&other| lacks_data_of(&standings, dc, other, unrecorded.is_empty()))
                .map(|other| dcs[other].clone())
                .collect();
            lacks.extend(old.iter().flat_map(|old| old.lacks.clone()));
            let unharmed = old.filter(|old| old.lacks == lacks);
            let dataset = unharmed.unwrap_or_else(|| Dataset::new(lacks, !is_first));
            let dataset = Dataset {
                servers: running[dc],
                provisional: is_first,
                ..dataset
            };
            if is_marked && self.has_an_equal(dc, &dataset) {
                // Repairs are in no journal, and a sample can miss the few that a failover has lost.
                self.suspects.want_scan([]);
                self.save().await?;
            }
            let store = &mut self.sites.stores[dc];
            let dataset = match self.datasets[dc].is_some() {
                true => dataset.write(store).await.map(|()| dataset)?,
                false => dataset.establish(store).await?,
            };
            if let Some(problem) = dataset.problem(&dcs[dc]) {
                tracing::warn!("{problem}");
            }
            self.datasets[dc] = Some(dataset);
        }
        self.confirm_markers().await
    }

    /// Whether some DC and `dc`, with this marker, each have the other's data.
    fn has_an_equal(&self, dc: usize, dataset: &Dataset) -> bool {
        let name = |at: usize| &self.sites.stores[at].dc;
        self.datasets.iter().enumerate().any(|(other, theirs)| {
            let has_ours = (theirs.as_ref()).is_some_and(|it| !it.lacks.contains(name(dc)));
            other != dc && has_ours && !dataset.lacks.contains(name(other))
        })
    }

    /// Every DC has a marker, so from now on one without has lost it.
    async fn confirm_markers(&mut self) -> Result<()> {
        for (store, dataset) in self.sites.stores.iter_mut().zip(&mut self.datasets) {
            if let Some(dataset) = dataset.as_mut().filter(|it| it.provisional) {
                dataset.confirm(store).await?;
            }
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
            misses: vec![false; dcs],
            differs: vec![false; dcs],
            contradicts: false,
        };
        let mut scanner = Scanner::default();
        let (mut shard, mut taken) = (0, 0);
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
            let marks_of =
                |leader: &Self, key: &&[u8]| leader.marks_against(&Key::new(page.db, key));
            let symptoms: Vec<Marks> = keys.iter().map(|key| marks_of(self, key)).collect();
            let findings = self
                .sites
                .look_again(page.db, &keys, &before, false)
                .await?;
            // The write that explains a contradiction may be in a trail that is still to come.
            if symptoms.iter().any(|marks| marks.has(Marks::CONTRADICTED)) {
                self.sites.barrier().await?;
                self.take_in().await?;
            }
            for ((key, finding), marks) in keys.iter().zip(findings).zip(symptoms) {
                let explained = (marks | marks_of(self, key)).has(
                    Marks::SCRIPT
                        | Marks::MOVED
                        | Marks::UNREPLAYED
                        | Marks::LATE
                        | Marks::RACED
                        | Marks::CONTESTED,
                );
                let Finding::Quiet(versions) = finding else {
                    sample.has_all.fill(false);
                    sample.contradicts |= marks.has(Marks::CONTRADICTED) && !explained;
                    continue;
                };
                for (dc, version) in versions.iter().enumerate() {
                    let lacks = versions[source].is_some() && !same(&versions[source], version);
                    sample.has_all[dc] &= !lacks;
                    sample.misses[dc] |= lacks && !explained && version.is_none();
                    sample.differs[dc] |= lacks && !explained && version.is_some();
                }
            }
            if std::mem::replace(&mut shard, scanner.shard()) != shard {
                taken = 0;
            }
            taken += page.keys.len();
            if taken >= SAMPLE {
                sample.has_all.fill(false);
                scanner.skip_shard();
            }
        }
        Ok(sample)
    }

    fn marks_against(&self, key: &Key) -> Marks {
        let suspect = self.suspects.get(key);
        suspect.map_or(Marks::NONE, |suspect| suspect.evidence.marks())
    }
}
