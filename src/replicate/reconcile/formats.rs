//! What earlier releases have left in Redis must stay readable.

use serde::de::DeserializeOwned;

use super::dataset::Dataset;
use super::judge::{Pin, Suspect};
use super::registry::Presence;
use super::stored;
use super::summary::Summary;
use super::trail::{Entry, Marks, Write};
use crate::journal::SourceId;
use crate::replicate::record::Reason;

fn line(name: &str) -> &'static str {
    let lines = include_str!("../../../tests/fixtures/reconcile-v1.txt").lines();
    lines
        .filter_map(|line| line.split_once(' '))
        .find(|(first, _)| *first == name)
        .unwrap()
        .1
}

pub fn fixture<T: DeserializeOwned>(name: &str) -> T {
    stored::parse(line(name).as_bytes()).unwrap()
}

fn trail() -> Vec<u8> {
    let hex = line("trail").replace(' ', "");
    (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
fn json_of_the_first_format_can_be_read() {
    assert_eq!(fixture::<Presence>("source").trailed.unwrap().items, 7);
    assert!(
        fixture::<Presence>("source-after-a-fallback")
            .follows
            .contains("b")
    );
    let suspect: Suspect = fixture("suspect");
    assert_eq!(
        suspect.evidence.spans[0].marks,
        Marks::OVERWRITES | Marks::CONTESTED
    );
    assert_eq!(stored::encode(&suspect), line("suspect").as_bytes());
    let evidence = fixture::<Suspect>("suspect-with-gaps").evidence;
    assert_eq!(evidence.latest_despite_gaps(), Some("a"));
    assert_eq!(evidence.sole_writer(), None);
    assert!(fixture::<Pin>("handover").firm);
    assert!(
        fixture::<Dataset>("dataset")
            .problem("b")
            .unwrap()
            .contains("--from a --to b")
    );
    assert!(fixture::<Dataset>("first-dataset").provisional);
    let summary: Summary = fixture("summary");
    assert_eq!(summary.status.totals.conflicts, 2);
}

#[test]
fn a_move_between_shards_keeps_its_stored_numbers() {
    assert_eq!(Reason::Moved as u8, 3);
    assert_eq!(serde_json::to_string(&Marks::MOVED).unwrap(), "2048");
    assert_eq!(serde_json::to_string(&Marks::AFTER_MOVE).unwrap(), "4096");
}

#[test]
fn a_later_format_is_not_misread() {
    let later = line("dataset").replace(r#""version":1"#, r#""version":2"#);
    assert_eq!(stored::parse::<Dataset>(later.as_bytes()), None);
    assert_eq!(Entry::decode(&[&[2], &trail()[1..]].concat()), None);
}

#[test]
fn a_trail_of_the_first_format_is_read_and_written() {
    let first = Write {
        db: 0,
        key: b"k",
        marks: Marks::OVERWRITES,
        serial: 7,
        written: 10,
        applied: 30,
        commands: b"",
    };
    let second = Write {
        db: 3,
        key: b"l",
        marks: Marks::CONTRADICTED,
        serial: 8,
        written: 12,
        commands: b"*",
        ..first
    };
    let read = Entry::decode(&trail()).unwrap();
    assert_eq!(read.writes().collect::<Vec<_>>(), [first, second]);

    let mut written = Entry::new(SourceId(0xab), "a");
    written.push(&first);
    written.push(&second);
    assert_eq!(written.encode(), trail());
}

#[test]
fn a_trail_that_is_cut_short_gives_only_whole_writes() {
    let bytes = trail();
    for length in 0..bytes.len() {
        let writes = Entry::decode(&bytes[..length]).map_or(0, |entry| entry.writes().count());
        assert_eq!(writes, usize::from(length >= bytes.len() - 9));
    }
}
