//! Which writes the triage makes suspects of. Times are in milliseconds.

use super::triage::{Post, Triage};
use crate::journal::SourceId;
use crate::replicate::reconcile::trail::Marks;
use crate::replicate::record::{Facts, Header, Record, RecordBuilder, Traits};

const FRAME: &[u8] = b"*1\r\n$4\r\nPING\r\n";

fn triage() -> Triage {
    let mut triage = Triage::new(SourceId(1), "b");
    triage.skew = 100_000;
    triage
}

/// The marks of a write to `k` that ran in `origin`, if it is in the trail.
fn marks(
    triage: &mut Triage,
    origin: &str,
    [written, applied]: [u64; 2],
    facts: Facts,
) -> Option<Marks> {
    let mut record = RecordBuilder::new(Header {
        time: written * 1000,
        origin,
        ..Header::default()
    });
    record.command(FRAME, [b"k".as_slice()], facts);
    let mut post = Post::default();
    triage.record(
        Record::parse(record.bytes()).unwrap(),
        0,
        applied * 1000,
        &[],
        &mut post,
    );
    Some(post.entries.first()?.writes().next()?.marks)
}

#[test]
fn only_a_write_that_builds_on_the_key_can_be_late() {
    let set = Facts {
        traits: Traits::OVERWRITES,
        ..Facts::default()
    };
    assert_eq!(
        marks(&mut triage(), "a", [0, 5000], set),
        Some(Marks::OVERWRITES)
    );
    assert_eq!(
        marks(&mut triage(), "a", [0, 5000], Facts::default()),
        Some(Marks::LATE)
    );
    assert_eq!(
        marks(&mut triage(), "a", [0, 50], Facts::default()),
        Some(Marks::NONE)
    );
}

#[test]
fn a_prompt_write_is_late_if_the_deadline_fell_while_it_travelled() {
    let mut triage = triage();
    marks(
        &mut triage,
        "a",
        [0, 5],
        Facts {
            deadline: Some(60_000),
            ..Facts::default()
        },
    );
    for (time, expected) in [
        (59_000, Marks::NONE),
        (59_999, Marks::LATE),
        (61_000, Marks::NONE),
    ] {
        assert_eq!(
            marks(&mut triage, "a", [time, time + 5], Facts::default()),
            Some(expected)
        );
    }
}

#[test]
fn a_write_that_ran_in_the_target_is_left_out() {
    assert_eq!(marks(&mut triage(), "b", [0, 5000], Facts::default()), None);
}
