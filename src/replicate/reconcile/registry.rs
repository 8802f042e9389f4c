//! The sources that may hold undelivered writes. Each keeps an entry up to date in every DC.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::data::Store;
use super::error::Result;
use super::{names, stored};
use crate::journal::{Position, SourceId};

/// A source, as it describes itself to one DC.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Presence {
    pub dc: String,
    pub host: String,
    /// The DC where its clients' writes run.
    pub writes_to: String,
    /// The DCs whose replication streams it follows. It stays with those that it once wrote to.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub follows: BTreeSet<String>,
    /// The DCs that it ships to.
    pub links: Vec<String>,
    /// When this was written, in milliseconds since the Unix epoch.
    pub seen: u64,
    /// Every write that had run by this time, in microseconds, is applied in this DC and is in its
    /// trail. The next such time is taken only after this one has been stored.
    pub delivered: u64,
    /// How far its journal is in this DC's trail.
    pub trailed: Option<Position>,
    /// It stopped with nothing left to deliver.
    pub left: bool,
}

impl Presence {
    pub fn is_silent(&self, now: u64, patience: Duration) -> bool {
        u128::from(now.saturating_sub(self.seen)) > patience.as_millis()
    }
}

pub type Entries = BTreeMap<SourceId, Presence>;

pub async fn read(store: &mut Store) -> Result<Entries> {
    let reply = store.call(&[b"HGETALL", names::SOURCES.as_bytes()]).await?;
    let mut entries = Entries::new();
    for (id, entry) in reply.view().pairs() {
        if let Some(id) = id.text().and_then(|id| id.parse().ok()) {
            let entry = entry.bytes().unwrap_or_default();
            entries.insert(id, stored::decode(entry, &store.dc, "the list of sources")?);
        }
    }
    Ok(entries)
}

/// What several DCs say of the sources.
#[derive(Clone, Debug, Default)]
pub struct Registry(pub BTreeMap<String, Entries>);

/// One source's link to one of the DCs.
pub struct Delivery<'a> {
    pub source: SourceId,
    pub presence: &'a Presence,
    pub dc: &'a str,
    /// See [`Presence::delivered`]. Zero if the source has not reached that DC.
    pub delivered: u64,
}

impl Registry {
    /// Each source's newest entry, wherever that is.
    pub fn newest(&self) -> BTreeMap<SourceId, &Presence> {
        let mut newest = BTreeMap::<SourceId, &Presence>::new();
        for (&id, presence) in self.0.values().flatten() {
            if newest
                .get(&id)
                .is_none_or(|known| known.seen < presence.seen)
            {
                newest.insert(id, presence);
            }
        }
        newest
    }

    /// The DCs that no source runs in, writes to or follows.
    pub fn unattended(&self) -> Vec<String> {
        let sources = self.newest();
        let attends = |source: &Presence, dc: &String| {
            let mut dcs = [&source.dc, &source.writes_to]
                .into_iter()
                .chain(&source.follows);
            !source.left && dcs.any(|it| it == dc)
        };
        let unattended = |dc: &&String| !sources.values().any(|source| attends(source, dc));
        self.0.keys().filter(unattended).cloned().collect()
    }

    /// The links over which writes may still come.
    pub fn deliveries(&self) -> Vec<Delivery<'_>> {
        let mut deliveries = Vec::new();
        for (source, presence) in self
            .newest()
            .into_iter()
            .filter(|(_, presence)| !presence.left)
        {
            for (dc, entries) in self.0.iter().filter(|(dc, _)| presence.links.contains(dc)) {
                let delivered = entries.get(&source).map_or(0, |entry| entry.delivered);
                deliveries.push(Delivery {
                    source,
                    presence,
                    dc,
                    delivered,
                });
            }
        }
        deliveries
    }
}

/// Tells when every write that had run at the start is applied in every DC, using no clock.
///
/// A source's next `delivered` may stand for a moment before the start. But it takes the one after
/// that only when it has stored the first, which the barrier saw happen.
#[derive(Default)]
pub struct Barrier {
    /// For each link, the highest `delivered` so far, and how often it has risen.
    rises: BTreeMap<(SourceId, String), (u64, u8)>,
}

impl Barrier {
    /// Takes a registry read after the start, and returns the links that are still awaited.
    pub fn awaited<'a>(&mut self, registry: &'a Registry) -> Vec<Delivery<'a>> {
        let mut deliveries = registry.deliveries();
        deliveries.retain(|delivery| {
            let link = (delivery.source, delivery.dc.to_owned());
            let (highest, rises) = self.rises.entry(link).or_insert((delivery.delivered, 0));
            if delivery.delivered > *highest {
                (*highest, *rises) = (delivery.delivered, rises.saturating_add(1));
            }
            *rises < 2
        });
        deliveries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Source 1 runs in `a` and ships to `b`, where its entry says `delivered`.
    fn registry(delivered: Option<u64>, left: bool) -> Registry {
        let entry = |seen, delivered, left| {
            let links = vec!["b".to_owned()];
            (
                SourceId(1),
                Presence {
                    links,
                    seen,
                    delivered,
                    left,
                    ..Presence::default()
                },
            )
        };
        let in_b = delivered.map(|delivered| entry(1, delivered, false));
        Registry(BTreeMap::from([
            ("a".to_owned(), Entries::from([entry(2, 0, left)])),
            ("b".to_owned(), in_b.into_iter().collect()),
        ]))
    }

    fn passes(readings: &[Option<u64>]) -> bool {
        let mut barrier = Barrier::default();
        let mut open = |&delivered| barrier.awaited(&registry(delivered, false)).is_empty();
        readings.iter().map(&mut open).collect::<Vec<_>>().pop() == Some(true)
    }

    #[test]
    fn one_report_may_be_older_than_the_barrier() {
        assert!(!passes(&[Some(10), Some(500)]));
        assert!(passes(&[Some(10), Some(11), Some(11), Some(12)]));
    }

    #[test]
    fn an_entry_that_a_failover_set_back_counts_for_nothing() {
        assert!(!passes(&[
            Some(10),
            Some(8),
            Some(9),
            None,
            Some(10),
            Some(11)
        ]));
    }

    #[test]
    fn a_source_known_only_at_home_is_awaited() {
        assert!(!passes(&[None, None, None]));
    }

    #[test]
    fn a_source_that_left_is_not_awaited() {
        assert!(
            Barrier::default()
                .awaited(&registry(Some(10), true))
                .is_empty()
        );
    }
}
