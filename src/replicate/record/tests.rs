use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

#[test]
fn items_keep_their_database_and_offset() {
    let header = Header {
        time: 7,
        origin: "a",
        only_to: Some("b"),
        stream: Some("0123"),
    };
    let mut builder = RecordBuilder::new(header);
    builder.suspect(b"k", Reason::InDoubt);
    builder.select(300);
    builder.offset(1 << 40);
    builder.flush(false, &[0..=5, 100..=16383]);
    builder.publish(b"frame");
    builder.resync("lost");

    let record = Record::parse(builder.bytes()).unwrap();
    let items: Vec<_> = record.items().collect();
    assert_eq!(record.header, header);
    assert_eq!(builder.items(), 4);
    let contexts: Vec<_> = items.iter().map(|item| (item.db, item.offset)).collect();
    assert_eq!(contexts[..2], [(0, 0), (300, 1 << 40)]);
    let Op::Flush { all: false, slots } = items[1].op else {
        panic!("not a FLUSHDB: {:?}", items[1]);
    };
    assert!(slots.contains(5) && !slots.contains(6) && slots.contains(16383));
    assert_eq!(items[2].op, Op::Publish { frame: b"frame" });
    assert_eq!(items[3].op, Op::Resync { why: "lost" });
}

#[test]
fn a_later_version_is_named() {
    assert_eq!(Record::parse(&[2; 20]).unwrap_err(), BadRecord::Version(2));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn commands_round_trip(
        frame in vec(any::<u8>(), 0..300),
        keys in vec(vec(any::<u8>(), 0..150), 0..4),
        integer: i64,
        deadline in proptest::option::of(1..u64::MAX),
    ) {
        let facts = Facts { expect: Expect::Integer(integer), traits: Traits::SCRIPT, deadline };
        let mut builder = RecordBuilder::new(Header::now("a"));
        builder.command(&frame, keys.iter().map(Vec::as_slice), facts);

        let item = Record::parse(builder.bytes()).unwrap().items().next().unwrap();
        let Op::Command(command) = item.op else { panic!("not a command: {item:?}") };
        prop_assert_eq!((command.frame, command.facts), (&frame[..], facts));
        prop_assert_eq!(command.keys.iter().collect::<Vec<_>>(), keys);

        let cut = &builder.bytes()[..builder.bytes().len() - 1];
        prop_assert_eq!(Record::parse(cut).unwrap_err(), BadRecord::Malformed);
    }
}
