//! The keys that wait to be compared, within a budget of memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::{Evidence, Link, Pin, Span};
use crate::journal::SourceId;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::trail::{Marks, Write};

/// What a suspect costs besides its key and its spans.
const SUSPECT_WEIGHT: usize = 320;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Suspect {
    pub evidence: Evidence,
    /// The copies are known to differ, and nothing says which is right.
    pub unresolved: bool,
    /// Stands for the loss that was logged last, so that another attempt does not log it again.
    pub logged: Option<u64>,
    /// When to look at it next, in milliseconds since the Unix epoch.
    #[serde(skip)]
    pub due: u64,
    /// Looks that have not settled it.
    #[serde(skip)]
    pub attempts: u32,
    /// Who has written it since the last look, and in which DC.
    #[serde(skip)]
    pub writers: Vec<(SourceId, String)>,
    /// The DCs that have been promised a copy in line.
    #[serde(skip)]
    pub awaiting_copy: Vec<String>,
}

#[derive(Default)]
pub struct Suspects {
    budget: usize,
    weight: usize,
    keys: HashMap<Key, Suspect>,
    /// Changed or removed since they were last stored.
    unsaved: HashSet<Key>,
    /// A scan that is called for, with the DCs whose writes it is to make up for.
    scan: Option<BTreeSet<String>>,
    /// Some DC has lost writes since this was last taken.
    new_gap: bool,
    /// Keys that were settled by copies in line.
    copied: u64,
    /// Spares [`Self::observe`] an allocation for each write.
    probe: Key,
}

impl Suspects {
    pub fn new(budget: usize) -> Self {
        Self {
            budget,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Half of the budget is kept for conflicts, whose winners a scan could not tell.
    pub fn has_room_for_more(&self) -> bool {
        self.weight < self.budget / 2
    }

    pub fn get(&self, key: &Key) -> Option<&Suspect> {
        self.keys.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Suspect)> {
        self.keys.iter()
    }

    /// Changes a suspect, adding it if need be.
    pub fn update(&mut self, key: &Key, change: impl FnOnce(&mut Suspect)) {
        if !self.keys.contains_key(key) {
            self.weight += SUSPECT_WEIGHT + 2 * key.name.len();
            self.keys.insert(key.clone(), Suspect::default());
        }
        if let Some(suspect) = self.keys.get_mut(key) {
            self.weight -= suspect.evidence.weight();
            change(suspect);
            if self.weight + suspect.evidence.weight() > self.budget {
                suspect
                    .evidence
                    .spans
                    .iter_mut()
                    .for_each(|span| span.commands = Box::default());
            }
            self.weight += suspect.evidence.weight();
        }
        if !self.unsaved.contains(key) {
            self.unsaved.insert(key.clone());
        }
    }

    /// For what is not stored.
    pub fn postpone(&mut self, key: &Key, due: u64) {
        if let Some(suspect) = self.keys.get_mut(key) {
            suspect.due = due;
            suspect.attempts = suspect.attempts.saturating_add(1);
            suspect.writers.clear();
        }
    }

    /// Has the keys that are known to differ looked at again.
    pub fn wake_unresolved(&mut self) {
        for suspect in self.keys.values_mut().filter(|suspect| suspect.unresolved) {
            (suspect.due, suspect.attempts) = (0, 0);
        }
    }

    pub fn remove(&mut self, key: &Key) {
        if let Some((key, suspect)) = self.keys.remove_entry(key) {
            self.weight -= SUSPECT_WEIGHT + 2 * key.name.len() + suspect.evidence.weight();
            self.unsaved.insert(key);
        }
    }

    /// Up to `limit` keys of one database that are due, starting with the longest overdue.
    pub fn due(&self, now: u64, limit: usize) -> Vec<Key> {
        let due = || self.keys.iter().filter(|(_, suspect)| suspect.due <= now);
        let Some((first, _)) = due().min_by_key(|(_, suspect)| suspect.due) else {
            return Vec::new();
        };
        let mut keys: Vec<_> = due().filter(|(key, _)| key.db == first.db).collect();
        if keys.len() > limit {
            keys.select_nth_unstable_by_key(limit, |(_, suspect)| suspect.due);
        }
        keys.into_iter()
            .take(limit)
            .map(|(key, _)| key.clone())
            .collect()
    }

    pub fn unsaved(&self) -> impl Iterator<Item = (&Key, Option<&Suspect>)> {
        self.unsaved.iter().map(|key| (key, self.keys.get(key)))
    }

    pub fn saved(&mut self) {
        self.unsaved = HashSet::default();
        self.keys.shrink_to(self.keys.len() * 2);
    }

    pub fn want_scan<'a>(&mut self, unrecorded: impl IntoIterator<Item = &'a str>) {
        let dcs = self.scan.get_or_insert_default();
        for dc in unrecorded {
            self.new_gap = true;
            if !dcs.contains(dc) {
                dcs.insert(dc.to_owned());
            }
        }
    }

    pub fn wanted_scan(&self) -> Option<&BTreeSet<String>> {
        self.scan.as_ref()
    }

    pub fn take_wanted_scan(&mut self) -> Option<BTreeSet<String>> {
        self.scan.take()
    }

    pub fn take_new_gap(&mut self) -> bool {
        std::mem::take(&mut self.new_gap)
    }

    pub fn take_copied(&mut self) -> u64 {
        std::mem::take(&mut self.copied)
    }

    /// Takes note of a write from the trail.
    pub(super) fn observe(&mut self, link: &Arc<Link>, write: &Write<'_>) {
        let mut key = std::mem::take(&mut self.probe);
        key.db = write.db;
        write.key.clone_into(&mut key.name);
        if write.marks.has(Marks::SUSPICIOUS) {
            let grave = write
                .marks
                .has(Marks::SCRIPT | Marks::UNREPLAYED | Marks::REFUSED);
            let mut span = Span::new(link, write);
            span.commands = Box::default();
            self.accuse(&key, grave, &[&span]);
        }
        if let Some(suspect) = self.keys.get_mut(&key) {
            if write.marks.has(Marks::COPY) && write.marks.has(Marks::SUSPICIOUS) {
                suspect.awaiting_copy.clear();
            } else if write.marks.has(Marks::COPY) {
                let promised = suspect.awaiting_copy.len();
                suspect.awaiting_copy.retain(|dc| *dc != link.target);
                if promised > 0 && suspect.awaiting_copy.is_empty() {
                    self.remove(&key);
                    self.copied += 1;
                }
            } else {
                if !suspect
                    .writers
                    .iter()
                    .any(|(source, _)| *source == link.source)
                {
                    suspect.writers.push((link.source, link.origin.clone()));
                }
                // Stored, because it keeps a rebuild from undoing this write.
                self.update(&key, |suspect| suspect.evidence.follow(link, write));
            }
        }
        self.probe = key;
    }

    /// Takes note that some of `spans`, all the recent writes to one key, are concurrent.
    pub(super) fn observe_overlap(&mut self, write: &Write<'_>, spans: &[Span]) {
        let key = Key::new(write.db, write.key);
        let involved = |span: &&Span| span.marks.has(Marks::RACED | Marks::CONTESTED);
        let involved: Vec<&Span> = spans.iter().filter(involved).collect();
        let contested = involved.iter().any(|span| span.is_contested());
        if !self.accuse(&key, contested, &involved) {
            return;
        }
        self.update(&key, |suspect| {
            suspect.awaiting_copy.clear();
            let evidence = &mut suspect.evidence;
            evidence.last_written = spans
                .iter()
                .fold(evidence.last_written, |t, s| t.max(s.written));
            // A copy in line may have wiped the rival's write in the target, but not at home.
            if let Some(copy) = involved.iter().find(|span| span.marks.has(Marks::COPY)) {
                let dc = copy.link.origin.clone();
                evidence.pin = Some(Pin {
                    dc,
                    since: copy.first,
                    firm: true,
                });
            }
        });
    }

    /// Adds evidence. Where there is no room for another suspect, a scan has to find the key.
    fn accuse(&mut self, key: &Key, grave: bool, spans: &[&Span]) -> bool {
        let room = if grave {
            self.weight < self.budget
        } else {
            self.has_room_for_more()
        };
        if !room && !self.keys.contains_key(key) {
            self.want_scan(spans.iter().map(|span| span.link.origin.as_str()));
            return false;
        }
        self.update(key, |suspect| {
            spans.iter().for_each(|span| suspect.evidence.add(span));
            if std::mem::take(&mut suspect.unresolved) {
                (suspect.due, suspect.attempts) = (0, 0);
            }
        });
        true
    }
}
