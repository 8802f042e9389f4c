//! Recent writes, kept for as long as a concurrent one may yet turn up.
//!
//! Two writes are concurrent when their spans, from running in their own DC to being applied in
//! another, overlap. While only one source writes, its entries are set aside undecoded.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Link, Span, Suspects};
use crate::journal::SourceId;
use crate::replicate::reconcile::trail::{Entry, Marks, Write};

/// What a key costs in the index besides its spans.
const KEY_WEIGHT: usize = 64;

/// A time in which a writer wrote keys that are not known.
struct Blind {
    span: Span,
    /// Whether it flushed, rather than wrote more than the window holds.
    flushed: bool,
}

pub struct Window {
    /// How far clocks may be apart, in microseconds.
    skew: u64,
    budget: usize,
    /// Each writer with anything in the window, and the time of all that it has there.
    writers: Vec<Span>,
    set_aside: VecDeque<(Arc<Link>, Entry)>,
    /// By the hash of the key. A collision merely has a key compared.
    index: HashMap<u64, Vec<Span>>,
    weight: usize,
    blind: Vec<Blind>,
}

impl Window {
    pub fn new(skew: u64, budget: usize) -> Self {
        Self {
            skew,
            budget,
            writers: Vec::new(),
            set_aside: VecDeque::new(),
            index: HashMap::default(),
            weight: 0,
            blind: Vec::new(),
        }
    }

    /// Takes an entry from the trail in `target`, and tells `suspects` what it shows.
    pub fn add(&mut self, target: &str, entry: Entry, suspects: &mut Suspects) {
        let link = self.link(target, &entry);
        if entry.marks.has(Marks::SUSPICIOUS) || !suspects.is_empty() {
            for write in entry
                .writes()
                .filter(|write| !write.marks.has(Marks::ALL_KEYS))
            {
                suspects.observe(&link, &write);
            }
        }
        if entry.marks.has(Marks::ALL_KEYS) {
            for flush in entry
                .writes()
                .filter(|write| write.marks.has(Marks::ALL_KEYS))
            {
                self.go_blind(Span::new(&link, &flush), true);
            }
        }
        self.check_blind(suspects);

        if self
            .writers
            .iter()
            .all(|writer| writer.link.same_writer(&link))
        {
            self.weight += entry.size();
            self.set_aside.push_back((link, entry));
        } else {
            while let Some((link, entry)) = self.set_aside.pop_front() {
                self.weight -= entry.size();
                self.index_entry(&link, &entry, suspects);
                self.keep_to_budget();
            }
            self.index_entry(&link, &entry, suspects);
        }
        self.keep_to_budget();
    }

    /// Forgets the writes of each source that were applied before `horizon` of it: the time up to
    /// which the trail has shown every other source's writes.
    pub fn forget(&mut self, horizon: impl Fn(SourceId) -> u64) {
        let limits: HashMap<SourceId, u64> = (self.writers.iter())
            .map(|writer| (writer.link.source, horizon(writer.link.source)))
            .collect();
        let skew = self.skew;
        let needed = |link: &Link, applied: u64| {
            limits
                .get(&link.source)
                .is_some_and(|&limit| applied.saturating_add(skew) >= limit)
        };
        self.writers
            .retain(|writer| needed(&writer.link, writer.applied));
        self.blind
            .retain(|blind| needed(&blind.span.link, blind.span.applied));
        self.set_aside
            .retain(|(link, entry)| needed(link, entry.last));
        self.index.retain(|_, spans| {
            spans.retain(|span| needed(&span.link, span.applied));
            !spans.is_empty()
        });
        self.index.shrink_to(self.index.len() * 2);
        let spans = self
            .index
            .values()
            .flatten()
            .map(Span::weight)
            .sum::<usize>();
        let entries = self
            .set_aside
            .iter()
            .map(|(_, entry)| entry.size())
            .sum::<usize>();
        self.weight = self.index.len() * KEY_WEIGHT + spans + entries;
    }

    fn link(&mut self, target: &str, entry: &Entry) -> Arc<Link> {
        let link = Link {
            source: entry.source,
            origin: entry.origin.clone(),
            target: target.to_owned(),
        };
        match self.writers.iter_mut().find(|writer| *writer.link == link) {
            Some(writer) => {
                widen(writer, entry.first, entry.last);
                writer.link.clone()
            }
            None => {
                let link = Arc::new(link);
                self.writers.push(time_of(&link, entry.first, entry.last));
                link
            }
        }
    }

    fn index_entry(&mut self, link: &Arc<Link>, entry: &Entry, suspects: &mut Suspects) {
        for write in entry
            .writes()
            .filter(|write| !write.marks.has(Marks::ALL_KEYS | Marks::MOVED))
        {
            let spans = self
                .index
                .entry(xxh3_64_with_seed(write.key, write.db.into()));
            let spans = spans.or_insert_with(|| {
                self.weight += KEY_WEIGHT;
                Vec::with_capacity(1)
            });
            let concurrent = |span: &Span| span.overlaps(write.written, write.applied, self.skew);
            let own = match spans
                .iter()
                .rposition(|span| span.link == *link && concurrent(span))
            {
                Some(own) => {
                    self.weight -= spans[own].weight();
                    spans[own].absorb(&write);
                    own
                }
                None => {
                    spans.push(Span::new(link, &write));
                    spans.len() - 1
                }
            };
            self.weight += spans[own].weight();
            for rival in 0..spans.len() {
                if !spans[rival].link.same_writer(link) && concurrent(&spans[rival]) {
                    let mark = match spans[rival].link.origin == link.origin {
                        true => Marks::RACED,
                        false => Marks::CONTESTED,
                    };
                    spans[own].marks |= mark;
                    spans[rival].marks |= mark;
                }
            }
            if spans[own].marks.has(Marks::RACED | Marks::CONTESTED) {
                let rivalled = |span: &Span| !span.link.same_writer(link) && concurrent(span);
                if spans.iter().any(rivalled) || spans[own].is_contested() {
                    suspects.observe_overlap(&write, spans);
                }
            }
        }
    }

    fn keep_to_budget(&mut self) {
        while self.weight > self.budget {
            if let Some((link, entry)) = self.set_aside.pop_front() {
                self.weight -= entry.size();
                self.go_blind(time_of(&link, entry.first, entry.last), false);
            } else {
                self.weight = 0;
                for span in std::mem::take(&mut self.index).into_values().flatten() {
                    self.go_blind(span, false);
                }
            }
        }
    }

    fn go_blind(&mut self, span: Span, flushed: bool) {
        let like = |old: &&mut Blind| old.span.link == span.link && old.flushed == flushed;
        match self.blind.iter_mut().find(like) {
            Some(old) => widen(&mut old.span, span.first, span.applied),
            None => self.blind.push(Blind { span, flushed }),
        }
    }

    /// Only a scan can find the keys on which another writer met a blind time.
    fn check_blind(&mut self, suspects: &mut Suspects) {
        self.blind.retain(|Blind { span, flushed }| {
            let met = |writer: &&Span| {
                !writer.link.same_writer(&span.link)
                    && writer.overlaps(span.first, span.applied, self.skew)
            };
            let mut rivals = self.writers.iter().filter(met).peekable();
            let unmet = rivals.peek().is_none();
            for rival in rivals {
                match flushed {
                    true => suspects.want_scan([]),
                    false => suspects.want_scan([span.link.origin.as_str(), &rival.link.origin]),
                }
            }
            unmet
        });
    }
}

fn time_of(link: &Arc<Link>, written: u64, applied: u64) -> Span {
    Span::new(
        link,
        &Write {
            written,
            applied,
            ..Write::default()
        },
    )
}

fn widen(span: &mut Span, first: u64, applied: u64) {
    span.first = span.first.min(first);
    span.applied = span.applied.max(applied);
}
