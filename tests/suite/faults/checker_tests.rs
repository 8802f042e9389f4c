//! The checker passes a faultless history, and names each kind of flaw that is put into it.

use std::time::{Duration, Instant};

use super::checker::judge;
use super::history::*;
use super::plan::{Fault, Plan, Trouble};
use crate::support::{Entry, Snapshot, Value};

fn item(number: u64) -> Item {
    Item { client: 0, number }
}

fn data(list: &[u64], left: &[u64], right: &[u64]) -> Snapshot {
    let entry = |(key, numbers): (&str, &[u64])| {
        let text = |&number| Value::Bulk(item(number).to_string().into());
        let entry = Entry {
            kind: "list".into(),
            content: Value::Array(numbers.iter().map(text).collect()),
            deadline: None,
        };
        ((0, key.into()), entry)
    };
    Snapshot {
        keys: [("list", list), ("left", left), ("right", right)]
            .map(entry)
            .into(),
        ..Snapshot::default()
    }
}

/// DC a pushes 1 and 2, then 3 in a transaction. 4 is refused, and the fate of 5 is unknown.
fn faultless() -> History {
    use Told::*;
    let now = Instant::now();
    let append = |(number, key, told): (u64, &str, Told)| Append {
        item: item(number),
        dc: 0,
        key: key.into(),
        told,
        reply: String::new(),
        sent: now,
        at: now,
    };
    let pushed = |(number, key): (u64, &str)| Event::Pushed {
        key: key.into(),
        item: item(number),
    };
    let events = [(1, "list"), (3, "left"), (3, "right"), (2, "list")].map(pushed);
    let appends = [
        (1, "list", Done),
        (2, "list", Done),
        (3, "left", Done),
        (4, "list", Refused),
        (5, "list", Unknown),
    ];
    History {
        appends: appends.map(append).into(),
        reads: vec![Read {
            dc: 0,
            expected: item(7),
            seen: Some(item(7)),
            span: now..now,
        }],
        traces: [0, 1]
            .map(|dc| Trace {
                dc,
                since: now,
                events: events.to_vec(),
            })
            .into(),
        outcome: [0, 1].map(|dc| (dc, data(&[1, 2], &[3], &[3]))).into(),
        ..History::default()
    }
}

fn violations(flaw: impl FnOnce(&mut History)) -> String {
    let mut history = faultless();
    flaw(&mut history);
    judge(&Plan::new(0, None), &history).violations.join("\n")
}

fn ending_with(list: &[u64], right: &[u64]) -> impl FnOnce(&mut History) {
    move |history| history.outcome = [0, 1].map(|dc| (dc, data(list, &[3], right))).into()
}

#[test]
fn each_flaw_is_named() {
    assert_eq!(violations(|_| {}), "");
    assert_eq!(violations(ending_with(&[1, 5, 2], &[3])), "");
    for (found, name) in [
        (violations(ending_with(&[1], &[3])), "lost"),
        (violations(ending_with(&[1, 2, 2], &[3])), "doubled"),
        (violations(ending_with(&[2, 1], &[3])), "out of order"),
        (
            violations(ending_with(&[1, 2, 4], &[3])),
            "refused but written",
        ),
        (violations(ending_with(&[1, 2, 9], &[3])), "never sent"),
        (violations(ending_with(&[1, 2], &[])), "torn"),
        (
            violations(|h| h.traces[1].events.extend_from_within(..1)),
            "ran twice",
        ),
        (violations(|h| h.traces[1].events.swap(2, 3)), "ran in part"),
        (
            violations(|h| h.traces[1].events.truncate(3)),
            "never replayed",
        ),
        (
            violations(|h| h.reads[0].seen = Some(item(6))),
            "stale read",
        ),
        (
            violations(|h| h.outcome.extend([(1, data(&[1, 2, 5], &[3], &[3]))])),
            "a and b differ",
        ),
    ] {
        assert!(found.starts_with(name), "expected {name}, got {found:?}");
    }
}

#[test]
fn only_a_failover_of_the_writing_dc_excuses_a_loss() {
    for (dc, is_excused) in [(0, true), (1, false)] {
        let found = violations(|history| {
            ending_with(&[1], &[3])(history);
            history.incidents = vec![incident(Trouble::Failover, dc, history.appends[1].at)];
        });
        assert_eq!(found.is_empty(), is_excused, "{found}");
    }
}

/// A fault that lasts from `start` until now.
fn incident(trouble: Trouble, dc: usize, start: Instant) -> Incident {
    Incident {
        fault: Fault {
            trouble,
            dc,
            pick: 0,
        },
        span: start..Instant::now(),
    }
}

#[test]
fn only_a_restart_in_the_readers_dc_excuses_a_stale_read() {
    for (dc, is_excused) in [(0, true), (1, false)] {
        let found = violations(|history| {
            history.reads[0].seen = Some(item(6));
            let start = history.reads[0].span.start;
            history.incidents = vec![incident(Trouble::RestartServer, dc, start)];
        });
        assert_eq!(found.is_empty(), is_excused, "{found}");
    }
}

#[test]
fn crashes_excuse_nothing_that_was_written_after_them() {
    let found = violations(|history| {
        let crash = |dc| incident(Trouble::RestartServer, dc, Instant::now());
        history.incidents = vec![crash(0), crash(1)];
        history.problems = "nothing says which copy is right".into();
        history.appends[1].sent = Instant::now() + Duration::from_secs(1);
        history.outcome.insert(1, data(&[1], &[3], &[3]));
        history.traces[1].events.truncate(3);
    });
    assert!(
        found.contains("lost: 0.2") && found.contains("never replayed: 0.2"),
        "{found}"
    );
}

#[test]
fn a_difference_is_excused_only_after_two_crashes_and_if_status_reports_it() {
    const UNDECIDED: &str = "1 key differs between the DCs, and nothing says which copy is right";
    const SET_BACK: &str = "DC b was set back; 2 keys differ between the DCs";
    for (crashes, problems, in_a, is_excused) in [
        (2, UNDECIDED, &[1, 2][..], true),
        (2, UNDECIDED, &[1], false),
        (2, "", &[1, 2], false),
        (2, SET_BACK, &[1, 2], false),
        (1, UNDECIDED, &[1, 2], false),
    ] {
        let found = violations(|history| {
            history.outcome = [(0, data(in_a, &[3], &[3])), (1, data(&[1], &[3], &[3]))].into();
            history.problems = problems.into();
            let crash = |dc| incident(Trouble::RestartServer, dc, Instant::now());
            history.incidents.extend((0..crashes).map(crash));
        });
        assert_eq!(found.is_empty(), is_excused, "{found}");
    }
}
