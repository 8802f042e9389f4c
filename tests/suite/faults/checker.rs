//! Judges a history by the guarantees.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::history::{Append, Event, History, Incident, Item, Told};
use super::plan::{Mode, Plan, Trouble, dc_name};
use crate::support::Snapshot;

/// How far behind its master a replica may be when it takes over.
const REPLICA_LAG: Duration = Duration::from_secs(1);

pub struct Verdict {
    pub summary: String,
    pub violations: Vec<String>,
}

pub fn judge(plan: &Plan, history: &History) -> Verdict {
    let mut checker = Checker {
        plan,
        history,
        appends: history
            .appends
            .iter()
            .map(|each| (each.item, each))
            .collect(),
        violations: history.stray_replies.clone(),
        lost_by_redis: BTreeSet::new(),
        reported_differences: 0,
    };
    let mut missing = Vec::new();
    for (&dc, data) in &history.outcome {
        missing.push((dc, checker.lists_hold_only_what_was_written(dc, data)));
    }
    checker.nothing_acknowledged_is_lost(&missing);
    checker.nothing_ran_twice_or_in_part();
    checker.everything_was_replayed();
    checker.own_writes_were_read();
    checker.the_dcs_are_equal();

    let count = |told| {
        history
            .appends
            .iter()
            .filter(|each| each.told == told)
            .count()
    };
    if count(Told::Done) == 0 || history.reads.is_empty() {
        checker.violations.push("the clients did nothing".into());
    }
    Verdict {
        summary: format!(
            "{} acknowledged, {} refused, {} unknown, {} lost by Redis's failover, \
             {} reads, {} differences left and reported, {} violations",
            count(Told::Done),
            count(Told::Refused),
            count(Told::Unknown),
            checker.lost_by_redis.len(),
            history.reads.len(),
            checker.reported_differences,
            checker.violations.len()
        ),
        violations: checker.violations,
    }
}

struct Checker<'a> {
    plan: &'a Plan,
    history: &'a History,
    appends: BTreeMap<Item, &'a Append>,
    violations: Vec<String>,
    lost_by_redis: BTreeSet<Item>,
    reported_differences: usize,
}

impl Checker<'_> {
    fn report(&mut self, dc: usize, what: &str, key: &str, item: Item) {
        let reply = self.appends.get(&item).map_or("none", |each| &each.reply);
        let dc = dc_name(dc);
        (self.violations).push(format!(
            "{what}: {item} of {key} in {dc}; its reply was {reply}"
        ));
    }

    /// Returns the acknowledged items that the lists lack.
    fn lists_hold_only_what_was_written(&mut self, dc: usize, data: &Snapshot) -> BTreeSet<Item> {
        let lists = lists_of(data);
        let mut present = BTreeSet::new();
        for (key, items) in &lists {
            if let Some(stem) = key.strip_suffix("right") {
                if lists.get(&format!("{stem}left")) != Some(items) {
                    self.violations
                        .push(format!("torn: {key} in {}", dc_name(dc)));
                }
                continue;
            }
            let mut latest = BTreeMap::new();
            for &item in items {
                let told = self.appends.get(&item).filter(|each| each.key == *key);
                match told.map(|each| each.told) {
                    _ if !present.insert(item) => self.report(dc, "doubled", key, item),
                    None => self.report(dc, "never sent", key, item),
                    Some(Told::Refused) => self.report(dc, "refused but written", key, item),
                    Some(Told::Done) if latest.insert(item.client, item) > Some(item) => {
                        self.report(dc, "out of order", key, item);
                    }
                    Some(_) => {}
                }
            }
        }
        let done = self
            .history
            .appends
            .iter()
            .filter(|each| each.told == Told::Done);
        done.map(|each| each.item)
            .filter(|item| !present.contains(item))
            .collect()
    }

    fn nothing_acknowledged_is_lost(&mut self, missing: &[(usize, BTreeSet<Item>)]) {
        for item in missing.iter().flat_map(|(_, items)| items) {
            let append = self.appends[item];
            if self.redis_failed_over(append.dc, &(append.at..append.at + REPLICA_LAG)) {
                self.lost_by_redis.insert(*item);
            }
        }
        for (dc, items) in missing {
            for item in &(items - &self.lost_by_redis) {
                let is_kept_somewhere = missing.iter().any(|(_, items)| !items.contains(item));
                let predates_a_crash = self
                    .end_of_last(&[Trouble::Failover, Trouble::RestartServer])
                    .is_some_and(|end| self.appends[item].sent <= end);
                if !(is_kept_somewhere && predates_a_crash && self.is_left_to_the_operator()) {
                    self.report(*dc, "lost", &self.appends[item].key, *item);
                }
            }
        }
    }

    /// The DCs may stay different, if `status` says so, in two cases: a failover lost data in one,
    /// or crashes in two destroyed the evidence of which copy is right.
    fn is_left_to_the_operator(&self) -> bool {
        let struck_by = |troubles: &[Trouble]| {
            let faults = self.history.incidents.iter().map(|each| each.fault);
            let dcs = faults
                .filter(|fault| troubles.contains(&fault.trouble))
                .map(|fault| fault.dc);
            BTreeSet::from_iter(dcs).len()
        };
        let says = |words| self.history.problems.contains(words);
        says("set back") && struck_by(&[Trouble::Failover]) > 0
            // The same, if it came before the DCs were first compared.
            || says("never synced") && !self.lost_by_redis.is_empty()
            || says("nothing says which copy is right")
                && struck_by(&[Trouble::Failover, Trouble::RestartServer]) > 1
    }

    fn nothing_ran_twice_or_in_part(&mut self) {
        for trace in &self.history.traces {
            let mut ran: BTreeMap<&str, BTreeSet<Item>> = BTreeMap::new();
            for (index, event) in trace.events.iter().enumerate() {
                match event {
                    Event::Replaced { key } => drop(ran.remove(key.as_str())),
                    Event::Pushed { key, item } => {
                        if !ran.entry(key).or_default().insert(*item) {
                            self.report(trace.dc, "ran twice", key, *item);
                        }
                        let Some(stem) = key.strip_suffix("left") else {
                            continue;
                        };
                        let partner = Event::Pushed {
                            key: format!("{stem}right"),
                            item: *item,
                        };
                        // A repair deletes a key and builds it again, alone.
                        let is_repair = index > 0
                            && trace.events[index - 1] == Event::Replaced { key: key.clone() };
                        if !is_repair
                            && trace
                                .events
                                .get(index + 1)
                                .is_some_and(|next| *next != partner)
                        {
                            self.report(trace.dc, "ran in part", key, *item);
                        }
                    }
                }
            }
        }
    }

    /// From when the traces have no gap, and no fault leaves writes for repair to deliver.
    fn everything_was_replayed(&mut self) {
        use Trouble::*;
        if self.plan.mode == Mode::Split {
            return;
        }
        let interference =
            self.end_of_last(&[RestartServer, Failover, Reshard, OutOfMemory, FullDisk]);
        let gaps = self.history.traces.iter().map(|trace| trace.since);
        let since = gaps.max().max(interference);
        for &dc in self.history.outcome.keys() {
            let traces = self.history.traces.iter().filter(|trace| trace.dc == dc);
            let ran: BTreeSet<_> = (traces.flat_map(|trace| &trace.events))
                .filter_map(|event| match event {
                    Event::Pushed { item, .. } => Some(*item),
                    Event::Replaced { .. } => None,
                })
                .collect();
            for append in &self.history.appends {
                let is_due = append.told == Told::Done && Some(append.sent) >= since;
                if is_due && !ran.contains(&append.item) {
                    self.report(dc, "never replayed", &append.key, append.item);
                }
            }
        }
    }

    fn own_writes_were_read(&mut self) {
        for read in &self.history.reads {
            let span = read.span.start..read.span.end + REPLICA_LAG;
            let is_excused = self.redis_failed_over(read.dc, &span)
                || self.primary_was_away(read.dc, &read.span);
            if read.seen != Some(read.expected) && !is_excused {
                let (dc, expected, seen) = (dc_name(read.dc), read.expected, read.seen);
                // For looking it up in the proxies' logs.
                let time = (SystemTime::now() - read.span.end.elapsed()).duration_since(UNIX_EPOCH);
                (self.violations).push(format!(
                    "stale read in {dc}: {seen:?} after {expected}, at Unix time {:.3?}",
                    time.unwrap()
                ));
            }
        }
    }

    fn the_dcs_are_equal(&mut self) {
        for (&dc, data) in self.history.outcome.iter().skip(1) {
            for difference in self.history.outcome[&0].differences(data) {
                if self.is_left_to_the_operator() {
                    self.reported_differences += 1;
                    continue;
                }
                let shorten = |line: &str| format!("{line:.200}");
                let start = Vec::from_iter(difference.lines().map(shorten)).join("\n");
                (self.violations).push(format!("a and {} differ in {start}", dc_name(dc)));
            }
        }
    }

    /// Whether the servers that take the writes of `dc` failed over within `span`. The failover
    /// of a DC that only receives them excuses nothing.
    fn redis_failed_over(&self, dc: usize, span: &Range<Instant>) -> bool {
        self.during(span).any(|incident| {
            incident.fault.trouble == Trouble::Failover
                && (self.plan.mode != Mode::DualWrite || incident.fault.dc == dc)
        })
    }

    /// Own writes are only promised while the server that took them is reachable.
    fn primary_was_away(&self, dc: usize, span: &Range<Instant>) -> bool {
        use Trouble::*;
        let may_be_remote = self.plan.mode != Mode::DualWrite;
        self.during(span)
            .any(|incident| match incident.fault.trouble {
                Cut | LostReplies | LateRequests => may_be_remote,
                RestartServer | PauseServer => may_be_remote || incident.fault.dc == dc,
                _ => false,
            })
    }

    fn end_of_last(&self, troubles: &[Trouble]) -> Option<Instant> {
        let incidents = self.history.incidents.iter();
        let such = incidents.filter(|incident| troubles.contains(&incident.fault.trouble));
        such.map(|incident| incident.span.end).max()
    }

    fn during(&self, span: &Range<Instant>) -> impl Iterator<Item = &Incident> {
        let overlaps =
            |each: &&Incident| each.span.start <= span.end && span.start <= each.span.end;
        self.history.incidents.iter().filter(overlaps)
    }
}

fn lists_of(data: &Snapshot) -> BTreeMap<String, Vec<Item>> {
    let lists = data.keys.iter().filter(|(_, entry)| entry.kind == "list");
    let item = |text: &String| Item::parse(text).expect("an item");
    lists
        .map(|((_, key), entry)| {
            let items = entry.content.texts().iter().map(item).collect();
            (String::from_utf8_lossy(key).into_owned(), items)
        })
        .collect()
}
