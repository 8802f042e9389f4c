//! Seeded histories of one key on virtual time, with slow links and trails read in any order.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::config::ConflictPolicy;
use crate::journal::SourceId;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::trail::{Entry, Marks, Write};

const DCS: [&str; 3] = ["a", "b", "c"];
const SEEDS: u64 = 1000;

/// A write that sets the key to its own number, or appends that.
#[derive(Clone, Debug)]
struct Event {
    number: u64,
    source: usize,
    origin: usize,
    sets: bool,
    /// When it ran in each DC.
    ran: Vec<u64>,
}

/// `homes` gives the DC of each source.
fn history(
    rng: &mut Rng,
    dcs: usize,
    homes: &[usize],
    sets: impl Fn(&mut Rng) -> bool,
) -> Vec<Event> {
    let mut arrived = vec![vec![0; dcs]; homes.len()];
    let mut now = 0;
    let event = |number| {
        now += rng.u64(1..300);
        let source = rng.usize(..homes.len());
        let ran = (0..dcs).map(|dc| {
            let delay = if rng.bool() {
                rng.u64(1..50)
            } else {
                rng.u64(1..1500)
            };
            arrived[source][dc] = (now + delay).max(arrived[source][dc]);
            // The number keeps any two times apart.
            100 * if dc == homes[source] {
                now
            } else {
                arrived[source][dc]
            } + number
        });
        let ran = ran.collect();
        Event {
            number,
            source,
            origin: homes[source],
            sets: sets(rng),
            ran,
        }
    };
    (1..=7).map(event).collect()
}

fn value(events: &[Event], dc: usize) -> Vec<u64> {
    let mut events = events.to_vec();
    events.sort_by_key(|event| event.ran[dc]);
    let start = events.iter().rposition(|event| event.sets).unwrap_or(0);
    events[start..].iter().map(|event| event.number).collect()
}

/// The value in every DC once the reconciler has had its say.
fn outcome(rng: &mut Rng, events: &[Event], dcs: usize, policy: &ConflictPolicy) -> Vec<u64> {
    let mut trails: Vec<(usize, Vec<&Event>)> = Vec::new();
    for (source, dc) in (0..4).flat_map(|source| (0..dcs).map(move |dc| (source, dc))) {
        let shipped = events
            .iter()
            .rev()
            .filter(|event| event.source == source && event.origin != dc);
        trails.push((dc, shipped.collect()));
    }
    let (mut window, mut suspects) = (Window::new(0, 1 << 20), Suspects::new(1 << 20));
    loop {
        trails.retain(|(_, trail)| !trail.is_empty());
        // A source vouches for the time before the first write that it has yet to report.
        window.forget(|source| {
            let unread = trails.iter().flat_map(|(_, trail)| trail);
            let rivals = unread.filter(|event| event.source as u64 != source.0);
            rivals
                .map(|event| event.ran[event.origin])
                .min()
                .unwrap_or(0)
        });
        let Some((dc, trail)) = rng.choice(&mut trails) else {
            break;
        };
        let event = trail.pop().unwrap();
        let command = format!("*1\r\n$1\r\n{}\r\n", event.number);
        let mut entry = Entry::new(SourceId(event.source as u64), DCS[event.origin]);
        entry.push(&Write {
            db: 0,
            key: b"k",
            marks: if event.sets {
                Marks::OVERWRITES
            } else {
                Marks::NONE
            },
            serial: event.number,
            written: event.ran[event.origin],
            applied: event.ran[*dc],
            commands: if event.sets { command.as_bytes() } else { b"" },
        });
        // A courier may repeat itself.
        for _ in 0..rng.u8(1..=2) {
            window.add(DCS[*dc], entry.clone(), &mut suspects);
        }
    }

    let values: Vec<Vec<u64>> = (0..dcs).map(|dc| value(events, dc)).collect();
    let equal = values.iter().all(|value| *value == values[0]);
    let Some(suspect) = suspects.get(&Key::new(0, b"k")) else {
        assert!(equal, "a difference went unnoticed: {events:?}");
        return values[0].clone();
    };
    let nothing = BTreeSet::new();
    let sides: Vec<Side> = DCS[..dcs]
        .iter()
        .map(|dc| Side {
            dc,
            exists: true,
            lacks: &nothing,
        })
        .collect();
    match decide(&suspect.evidence, &sides, equal, policy).action {
        Action::Keep if equal => values[0].clone(),
        Action::CopyFrom(dc) => values[dc].clone(),
        Action::Rebuild(_, command) => vec![u64::from(command[8] - b'0')],
        other => panic!("{other:?} for {events:?}"),
    }
}

fn check(
    dcs: usize,
    homes: &[usize],
    sets: impl Fn(&mut Rng) -> bool,
    holds: impl Fn(&[Event], &[u64]) -> bool,
) {
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let events = history(&mut rng, dcs, homes, &sets);
        let value = outcome(&mut rng, &events, dcs, &ConflictPolicy::Latest);
        assert!(
            holds(&events, &value),
            "seed {seed} ends in {value:?}: {events:?}"
        );
    }
}

#[test]
fn between_two_dcs_the_last_set_wins() {
    check(2, &[0, 1], |_| true, |_, value| value == [7]);
}

#[test]
fn among_three_dcs_the_last_set_wins() {
    check(3, &[0, 1, 2], |_| true, |_, value| value == [7]);
}

#[test]
fn with_several_proxies_in_each_dc_the_last_set_wins() {
    check(2, &[0, 0, 1, 1], |_| true, |_, value| value == [7]);
}

#[test]
fn proxies_of_one_dc_end_in_its_order() {
    check(3, &[0, 0, 0], Rng::bool, |events, value| {
        value == self::value(events, 0)
    });
}

#[test]
fn appends_are_neither_lost_nor_doubled() {
    for (dcs, homes) in [(2, [0, 0, 1, 1]), (3, [0, 1, 2, 2])] {
        check(
            dcs,
            &homes,
            |_| false,
            |_, value| {
                let mut numbers = value.to_vec();
                numbers.sort_unstable();
                numbers == [1, 2, 3, 4, 5, 6, 7]
            },
        );
    }
}

#[test]
fn the_last_write_is_never_lost() {
    check(2, &[0, 1], Rng::bool, |_, value| value.contains(&7));
}
