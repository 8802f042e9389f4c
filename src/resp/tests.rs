use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use redis_protocol::resp2::types::OwnedFrame as Frame2;
use redis_protocol::resp3::types::{OwnedFrame as Frame3, Resp3Frame, VerbatimStringFormat};
use redis_protocol::{resp2, resp3};

use super::*;

const LIMITS: RequestLimits = RequestLimits {
    bulk_size: 100,
    arguments: 10,
    inline_size: 50,
};

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let awkward = prop::sample::select(b"\r\n*$-1".to_vec());
    prop_oneof![vec(awkward, 0..12), vec(any::<u8>(), 0..1200)]
}

fn frame3() -> impl Strategy<Value = Frame3> {
    let attributes = None;
    let leaf = (0..8, bytes(), any::<i64>(), "[a-z ]{0,20}").prop_map(
        move |(kind, data, number, text)| {
            let attributes = attributes.clone();
            match kind {
                0 => Frame3::BlobString { data, attributes },
                1 => Frame3::BlobError { data, attributes },
                2 => Frame3::SimpleString {
                    data: text.into(),
                    attributes,
                },
                3 => Frame3::SimpleError {
                    data: text,
                    attributes,
                },
                4 => Frame3::Number {
                    data: number,
                    attributes,
                },
                5 => Frame3::Boolean {
                    data: number > 0,
                    attributes,
                },
                6 => Frame3::VerbatimString {
                    data,
                    format: VerbatimStringFormat::Text,
                    attributes,
                },
                _ => Frame3::Null,
            }
        },
    );
    leaf.prop_recursive(4, 24, 5, |inner| {
        (0..3, vec(inner, 0..5)).prop_map(|(kind, data)| {
            let key = |index: usize| Frame3::Number {
                data: index as i64,
                attributes: None,
            };
            match kind {
                0 => Frame3::Array {
                    data,
                    attributes: None,
                },
                1 => Frame3::Push {
                    data,
                    attributes: None,
                },
                _ => Frame3::Map {
                    data: data
                        .into_iter()
                        .enumerate()
                        .map(|(i, value)| (key(i), value))
                        .collect(),
                    attributes: None,
                },
            }
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn replies_end_where_redis_protocol_says_however_they_are_split(frame in frame3()) {
        let mut wire = vec![0; frame.encode_len(false)];
        let written = resp3::encode::complete::encode(&mut wire, &frame, false).unwrap();
        wire.truncate(written);
        wire.extend_from_slice(b"+next\r\n");
        let (_, length) = resp3::decode::complete::decode(&wire).unwrap().unwrap();

        let mut bytewise = ReplyScanner::new();
        for cut in 0..length {
            prop_assert_eq!(bytewise.scan(&wire[..cut]), Ok(None));
            let mut halves = ReplyScanner::new();
            prop_assert_eq!(halves.scan(&wire[..cut]), Ok(None));
            prop_assert_eq!(halves.scan(&wire), Ok(Some(length)));
        }
        prop_assert_eq!(bytewise.scan(&wire[..length]), Ok(Some(length)));
        prop_assert_eq!(bytewise.scan(&wire[length..]), Ok(Some(7)));
    }

    #[test]
    fn commands_read_as_redis_protocol_reads_them_however_they_are_split(args in vec(bytes(), 1..6)) {
        let mut wire = Requests::of(&args).bytes().to_vec();
        wire.extend_from_slice(b"*1\r\n");
        let (oracle, length) = resp2::decode::decode(&wire).unwrap().unwrap();

        let mut scanner = RequestScanner::new(RequestLimits::NONE);
        for cut in 0..length {
            prop_assert!(scanner.scan(&wire[..cut]).unwrap().is_none());
        }
        let (request, taken) = scanner.scan(&wire).unwrap().unwrap();
        let scanned = request.args().map(|arg| Frame2::BulkString(arg.to_vec())).collect();
        prop_assert_eq!((Frame2::Array(scanned), taken), (oracle, length));
        prop_assert_eq!(request.args().collect::<Vec<_>>(), args);
    }
}

fn scan(input: &[u8]) -> Result<Option<Vec<Vec<u8>>>, ProtocolError> {
    let mut scanner = RequestScanner::new(LIMITS);
    Ok(scanner
        .scan(input)?
        .map(|(request, _)| request.args().map(<[u8]>::to_vec).collect()))
}

#[test]
fn inline_commands_follow_redis_quoting() {
    let args = scan(b"  set \"a\\x41\\n\" 'it\\'s' \"\"\r\n")
        .unwrap()
        .unwrap();
    assert_eq!(args, [&b"set"[..], b"aA\n", b"it's", b""]);
    assert_eq!(scan(b"get \"a\r\n"), Err(ProtocolError::Quotes));
    assert_eq!(scan(b"get \"a\"b\r\n"), Err(ProtocolError::Quotes));
}

#[test]
fn empty_lines_and_arrays_are_empty_commands() {
    for input in [&b"\r\n"[..], b"*0\r\n", b"*-1\r\n"] {
        assert_eq!(scan(input), Ok(Some(vec![])));
    }
}

#[test]
fn bad_framing_is_refused_before_its_payload_arrives() {
    assert_eq!(scan(b"*11\r\n"), Err(ProtocolError::ArgumentCount));
    assert_eq!(scan(b"*01\r\n"), Err(ProtocolError::ArgumentCount));
    assert_eq!(scan(b"*1\r\n$101\r\n"), Err(ProtocolError::BulkLength));
    assert_eq!(scan(b"*1\r\n$-1\r\n"), Err(ProtocolError::BulkLength));
    assert_eq!(
        scan(b"*1\r\n$99999999999999999999999"),
        Err(ProtocolError::BulkLength)
    );
    assert_eq!(scan(b"*1\r\n:1\r\n"), Err(ProtocolError::NotBulk(b':')));
    assert_eq!(scan(b"*1\r\n$1\r\nabc"), Err(ProtocolError::BulkEnd));
    assert_eq!(scan(&[b'a'; 51]), Err(ProtocolError::InlineSize));
}

#[test]
fn nesting_and_attributes_need_no_stack() {
    let deep = [b"*1\r\n".repeat(100_000), b":1\r\n".to_vec()].concat();
    assert_eq!(ReplyScanner::new().scan(&deep), Ok(Some(deep.len())));
    let annotated = b"|1\r\n+ttl\r\n:3\r\n*2\r\n$-1\r\n*-1\r\n";
    assert_eq!(
        ReplyScanner::new().scan(annotated),
        Ok(Some(annotated.len()))
    );
}

#[test]
fn a_map_reads_the_same_in_both_protocols() {
    for frame in [
        &b"*4\r\n+a\r\n:1\r\n$1\r\nb\r\n$-1\r\n"[..],
        b"%2\r\n+a\r\n:1\r\n$1\r\nb\r\n_\r\n",
    ] {
        let map = Reply::new(frame);
        assert_eq!(map.field("a").and_then(Reply::int), Some(1));
        assert!(map.field("b").unwrap().is_nil());
        assert_eq!(map.field("c"), None);
    }
}
