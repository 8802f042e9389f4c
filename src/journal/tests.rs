//! Each test injects a fault, reopens the journal, and checks what is left.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;

use super::*;

/// Its segments hold 16 KiB.
fn small() -> Options {
    Options {
        max_size: 128 << 10,
        ..Options::default()
    }
}

fn open(dir: &TempDir, options: Options) -> (Journal, Recovery) {
    let (journal, recovery) = Journal::open(dir.path(), options).unwrap();
    journal.add_cursor("b", journal.start());
    (journal, recovery)
}

fn payload(number: usize) -> Vec<u8> {
    format!("{number:0>468}").into_bytes()
}

/// Adds entries of 500 bytes, letting each segment end where it should.
fn fill(journal: &Journal, numbers: std::ops::Range<usize>) {
    for number in numbers {
        journal.try_append(&payload(number), 1).unwrap();
        journal.flush().unwrap();
        eventually(|| !journal.shared.log.lock().wants_new_segment());
    }
}

#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The numbers of all readable records from `at` on, and all damage.
fn read_from(journal: &Journal, mut at: Position) -> (Vec<usize>, Vec<Damage>) {
    let (mut numbers, mut damages) = (Vec::new(), Vec::new());
    loop {
        match journal.read(at, 2000) {
            Ok(chunk) if chunk.is_empty() => return (numbers, damages),
            Ok(chunk) => {
                let records = chunk.entries().filter(|entry| entry.kind == Kind::Record);
                let texts = records.map(|entry| str::from_utf8(entry.payload).unwrap());
                numbers.extend(texts.map(|text| text.parse::<usize>().unwrap()));
                at = chunk.end();
            }
            Err(ReadError::Damaged(damage)) => {
                at = damage.resume;
                damages.push(damage);
            }
            Err(error) => panic!("{error}"),
        }
    }
}

fn read_all(journal: &Journal) -> (Vec<usize>, Vec<Damage>) {
    read_from(journal, journal.start())
}

fn segments(dir: &TempDir) -> Vec<Segment> {
    segment::list(dir.path()).unwrap()
}

fn edit(segment: &Segment) -> File {
    OpenOptions::new().write(true).open(&segment.path).unwrap()
}

/// Ends the journal as `kill -9` would: the manifest is the one from before the last entries.
fn crash_after(dir: &TempDir, journal: Journal, last_acts: impl FnOnce(&Journal)) {
    journal.save_cursors();
    let path = dir.path().join("manifest.json");
    let manifest = fs::read(&path).unwrap();
    last_acts(&journal);
    drop(journal);
    fs::write(path, manifest).unwrap();
}

#[test]
fn records_and_cursors_survive_reopening() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(&dir, small());
    fill(&journal, 0..40);
    let (source, middle) = (journal.source(), journal.end());
    fill(&journal, 40..100);
    journal.confirm("b", middle);
    drop(journal);

    let (journal, recovery) = open(&dir, small());
    fill(&journal, 100..110);
    assert!(segments(&dir).len() >= 4);
    assert_eq!((journal.source(), recovery.loss), (source, None));
    assert_eq!(read_all(&journal), ((0..110).collect(), vec![]));
    assert_eq!(
        read_from(&journal, journal.confirmed()).0,
        Vec::from_iter(40..110)
    );
}

#[test]
fn a_reader_that_keeps_up_needs_no_disk() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(&dir, Options::default());
    let mut at = journal.end();
    for number in 0..5000 {
        let end = journal.append(&payload(number), 1);
        assert!(
            journal.read_recent(at, 1000).unwrap().is_empty(),
            "it is not flushed yet"
        );
        journal.flush().unwrap();
        at = journal.read_recent(at, 1000).unwrap().end();
        assert_eq!(at, end);
    }
    assert!(
        journal.read_recent(journal.start(), 1000).is_none(),
        "memory is bounded"
    );
}

#[test]
fn a_tail_torn_anywhere_is_cut_off_and_its_positions_are_not_used_again() {
    for kept in [1, 31, 32, 33, 499] {
        let dir = TempDir::new().unwrap();
        let (journal, _) = open(&dir, small());
        fill(&journal, 0..3);
        let whole = journal.end();
        crash_after(&dir, journal, |journal| fill(journal, 3..4));
        let last = segments(&dir).remove(0);
        edit(&last).set_len(u64::from(whole.offset) + kept).unwrap();

        let (journal, recovery) = open(&dir, small());
        fill(&journal, 4..5);
        assert_eq!(recovery.loss, None);
        assert_eq!(segments(&dir)[0].size, whole.offset);
        assert_eq!(read_all(&journal), (vec![0, 1, 2, 4], vec![]));
        // A remote may have got the torn record before the crash.
        let beyond = Position {
            offset: last.size,
            items: 4,
            ..whole
        };
        assert_eq!(read_from(&journal, beyond), (vec![4], vec![]));
    }
}

#[test]
fn damage_is_reported_with_file_and_offset_and_costs_one_record() {
    // In a header and in a payload; in an old segment and in the newest.
    for (index, byte) in [(0, 2), (0, 100), (1, 9), (1, 499)] {
        let dir = TempDir::new().unwrap();
        fill(&open(&dir, small()).0, 0..50);
        let segment = segments(&dir).remove(index);
        let offset = segment.start().offset + 500;
        edit(&segment)
            .write_all_at(b"\xff", u64::from(offset + byte))
            .unwrap();

        let (numbers, damages) = read_all(&open(&dir, small()).0);
        let lost = segment.start().items as usize + 1;
        assert_eq!(
            numbers,
            Vec::from_iter((0..50).filter(|&number| number != lost))
        );
        let places: Vec<_> = damages
            .iter()
            .map(|damage| (&damage.file, damage.offset))
            .collect();
        assert_eq!(places, [(&segment.path, offset)]);
    }
}

#[test]
fn a_missing_or_shortened_segment_is_damage() {
    for length in [
        None,
        Some(segment::HEADER_LEN + 1000),
        Some(segment::HEADER_LEN + 1100),
    ] {
        let dir = TempDir::new().unwrap();
        fill(&open(&dir, small()).0, 0..100);
        let segment = segments(&dir).remove(1);
        match length {
            Some(length) => edit(&segment).set_len(length.into()).unwrap(),
            None => fs::remove_file(&segment.path).unwrap(),
        }
        let (numbers, damages) = read_all(&open(&dir, small()).0);
        assert_eq!(numbers.len(), if length.is_some() { 69 } else { 67 });
        assert_eq!(damages.len(), 1, "{damages:?}");
    }
}

#[test]
fn a_damaged_segment_header_costs_no_record() {
    for index in 0..3 {
        let dir = TempDir::new().unwrap();
        fill(&open(&dir, small()).0, 0..80);
        edit(&segments(&dir)[index]).write_all_at(b"?", 0).unwrap();
        let (journal, _) = open(&dir, small());
        fill(&journal, 80..81);
        assert_eq!(read_all(&journal), ((0..81).collect(), vec![]));
    }
}

#[test]
fn losing_what_was_synced_is_no_torn_tail() {
    let dir = TempDir::new().unwrap();
    fill(&open(&dir, small()).0, 0..5);
    let last = segments(&dir).remove(0);
    edit(&last).set_len(u64::from(last.size) - 600).unwrap();
    let loss = open(&dir, small()).1.loss.unwrap();
    assert!(loss.contains("last 2 writes"), "{loss}");
}

#[test]
fn a_reboot_without_a_last_sync_may_have_lost_writes() {
    for fsync in [small().fsync, Fsync::Always] {
        let dir = TempDir::new().unwrap();
        crash_after(
            &dir,
            open(&dir, Options { fsync, ..small() }).0,
            |journal| fill(journal, 0..1),
        );
        let mut manifest = Manifest::load(dir.path()).unwrap().unwrap();
        manifest.unsynced_in_boot = manifest.unsynced_in_boot.map(|_| "an earlier one".into());
        manifest.store(dir.path()).unwrap();
        assert!(open(&dir, small()).1.loss.is_some());
    }
}

#[test]
fn open_notes_are_recovered_across_segments_until_they_are_resolved() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(&dir, small());
    let _open = journal.note(b"open", 100).unwrap();
    let closed = journal.note(b"closed", 100).unwrap();
    fill(&journal, 0..80);
    journal.resolve(closed, b"80", 1);
    drop(journal);
    drop(open(&dir, small()));

    let (journal, mut recovery) = open(&dir, small());
    let (note, payload) = recovery.open_notes.pop().unwrap();
    assert_eq!((&payload[..], recovery.open_notes.len()), (&b"open"[..], 0));
    assert!(journal.has_open_note_before(journal.end()));
    journal.resolve(note, b"81", 1);
    drop(journal);
    assert!(open(&dir, small()).1.open_notes.is_empty());
}

#[test]
fn only_one_can_open_it() {
    let dir = TempDir::new().unwrap();
    let _first = open(&dir, small());
    assert!(matches!(
        Journal::open(dir.path(), small()),
        Err(OpenError::Locked(_))
    ));
}

#[test]
fn a_later_version_and_another_journals_segment_are_refused() {
    let (dir, other) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    fill(&open(&other, small()).0, 0..1);
    drop(open(&dir, small()));
    let ours = segments(&dir).remove(0);
    let header = segment::Header {
        number: 1,
        ..segments(&other)[0].header.unwrap()
    };
    fs::write(segment::path(dir.path(), 1), header.encode()).unwrap();
    assert!(matches!(
        Journal::open(dir.path(), small()),
        Err(OpenError::Foreign(_))
    ));

    let mut bytes = fs::read(&ours.path).unwrap();
    bytes[8] = 2;
    let checksum = crc32fast::hash(&bytes[..36]);
    bytes[36..40].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&ours.path, bytes).unwrap();
    assert!(matches!(
        Journal::open(dir.path(), small()),
        Err(OpenError::Version { version: 2, .. })
    ));
}

#[test]
fn a_full_journal_refuses_until_it_is_confirmed_and_counts_promised_room() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(&dir, small());
    fill(&journal, 0..200);
    let note = journal.note(b"", 20_000).unwrap();
    let refused = journal.note(b"", 20_000).unwrap_err();
    assert!(matches!(&refused, Refused::Full { waiting_for, .. } if waiting_for == "b"));
    assert_eq!(journal.refusal(), Some(refused));
    assert_eq!(journal.note(b"", 1 << 20).unwrap_err(), Refused::TooLarge);

    journal.resolve(note, b"", 0);
    journal.resolve(journal.note(b"", 20_000).unwrap(), b"", 0);
    assert!(journal.note(b"", 100_000).is_err());
    journal.confirm("b", journal.end());
    eventually(|| journal.refusal().is_none());
}

#[test]
fn dropping_takes_only_the_slowest_backlog_and_marks_it() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(
        &dir,
        Options {
            on_full: OnFull::Drop,
            ..small()
        },
    );
    fill(&journal, 0..200);
    journal.add_cursor("c", journal.end());
    fill(&journal, 200..300);
    let (slow, fast) = (journal.cursor("b").unwrap(), journal.cursor("c").unwrap());
    assert!(slow.dropped && slow.floor.items > 200 && slow.confirmed == slow.floor);
    assert!(!fast.dropped);
    assert_eq!(
        read_from(&journal, fast.confirmed),
        ((200..300).collect(), vec![])
    );
    eventually(|| journal.size() <= small().max_size);
}

#[test]
fn confirmed_segments_go_only_after_every_reader_has_been_heard_for_a_while() {
    let (began, options) = (Instant::now(), Options::default());
    let after = |seconds| began + Duration::from_secs(seconds);
    let start_of = |segment| Position {
        segment,
        offset: 40,
        items: 0,
    };
    let mut ledger = ledger::Ledger::default();
    (1..=4).for_each(|segment| ledger.push_segment(start_of(segment), 1000));
    for name in ["b", "c"] {
        ledger.insert(name, Cursor::default(), began);
        ledger.confirm(name, start_of(3), began);
    }
    assert!(ledger.expire(u32::MAX, &options, 0, began).is_empty());
    ledger.confirm("b", start_of(4), after(100));
    assert!(
        ledger.expire(u32::MAX, &options, 0, after(100)).is_empty(),
        "c is cut off"
    );
    ledger.confirm("c", start_of(3), after(100));
    assert_eq!(
        ledger.expire(2, &options, 0, after(100)),
        [1],
        "2 has an open note"
    );
    assert_eq!(ledger.expire(u32::MAX, &options, 0, after(100)), [2]);
    ledger.confirm("c", start_of(4), after(101));
    assert_eq!(
        ledger.expire(u32::MAX, &options, 1, after(101)),
        [3],
        "the disk is full"
    );
}

#[test]
fn a_failed_write_refuses_new_entries_and_loses_none() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(&dir, small());
    let read_only = Arc::new(File::open(&segments(&dir)[0].path).unwrap());
    let note = journal.note(b"", 500).unwrap();
    let writable = std::mem::replace(&mut journal.shared.log.lock().file, read_only);
    journal.resolve(note, &payload(0), 1);
    assert!(matches!(journal.flush(), Err(Refused::Failed(_))));
    assert!(matches!(journal.note(b"", 1), Err(Refused::Failed(_))));

    journal.shared.log.lock().file = writable;
    eventually(|| journal.refusal().is_none());
    drop(journal);
    assert_eq!(read_all(&open(&dir, small()).0), (vec![0], vec![]));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_failed_fsync_is_an_error_and_the_journal_goes_on_in_a_new_file() {
    let dir = TempDir::new().unwrap();
    let (journal, _) = open(
        &dir,
        Options {
            fsync: Fsync::Always,
            ..small()
        },
    );
    // This takes every write, and refuses fsync.
    let sink = OpenOptions::new().write(true).open("/dev/null").unwrap();
    journal.shared.log.lock().file = Arc::new(sink);
    let lost = journal.append(&payload(0), 1);
    journal.flush().unwrap();
    assert!(journal.synced(lost).await.is_err());

    eventually(|| journal.refusal().is_none());
    let kept = journal.try_append(&payload(1), 1).unwrap();
    journal.flush().unwrap();
    journal.synced(kept).await.unwrap();
    let (numbers, damages) = read_all(&journal);
    assert_eq!((numbers, damages.len()), (vec![1], 1));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_fsync_that_succeeds_after_one_that_failed_is_not_trusted() {
    let dir = TempDir::new().unwrap();
    let options = Options {
        fsync: Fsync::Always,
        ..small()
    };
    let (journal, _) = open(&dir, options);
    // This keeps the journal in its file.
    let obstacle = segment::path(dir.path(), journal.end().segment + 1);
    fs::create_dir(&obstacle).unwrap();
    let under_way = journal.note(b"", 500).unwrap();
    let sink = OpenOptions::new().write(true).open("/dev/null").unwrap();
    let file = std::mem::replace(&mut journal.shared.log.lock().file, Arc::new(sink));
    let lost = journal.append(&payload(0), 1);
    journal.flush().unwrap();
    assert!(journal.synced(lost).await.is_err());

    journal.shared.log.lock().file = file;
    let doubtful = journal.resolve(under_way, &payload(1), 1);
    journal.flush().unwrap();
    assert!(journal.synced(doubtful).await.is_err());

    fs::remove_dir(obstacle).unwrap();
    eventually(|| journal.refusal().is_none());
    let kept = journal.try_append(&payload(2), 1).unwrap();
    journal.flush().unwrap();
    journal.synced(kept).await.unwrap();
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_corruption_passes_unnoticed_or_yields_a_false_record(
        changes in proptest::collection::vec((0..1000_usize, 1..=255_u8), 1..4),
    ) {
        let (source, mut at) = (SourceId(7), Position { segment: 1, offset: 40, items: 0 });
        let mut bytes = segment::Header { number: 1, source, items_before: 0, oldest_open: 1 }.encode().to_vec();
        for number in 0..20 {
            let mut header = Header::new(Kind::Record, &[number; 16], 1, None);
            header.items_before = at.items;
            bytes.extend(header.encode(source, (1, at.offset)));
            bytes.extend([number; 16]);
            at = header.end(at);
        }
        let intact = bytes.clone();
        changes.iter().for_each(|&(index, flip)| bytes[index] ^= flip);

        let mut noticed = false;
        walk_bytes(&bytes, |found| match found {
            Ok(entry) => assert_eq!(entry.payload, [entry.start.items as u8; 16]),
            Err(_) => noticed = true,
        }).unwrap();
        prop_assert_eq!(noticed, bytes != intact);
    }
}
