use super::*;
use crate::resp::Replies;

const NOW: i64 = 1_000_000;

/// The effects of `command`, as text. `replies` is its reply and then the probe's, with `|` for CRLF.
fn effects(command: &str, replies: &str) -> (Vec<String>, Fidelity) {
    let requests = Requests::of(&command.split(' ').collect::<Vec<_>>());
    let replies = Replies::parse(replies.replace('|', "\r\n").as_bytes()).unwrap();
    let ran = Ran {
        request: requests.get(0),
        reply: replies.get(0).unwrap(),
        probe: replies.get(1),
        now: NOW,
        registers_idle_consumers: false,
    };
    let rule = Rule::of(ran.request).unwrap_or(Rule::Unknown);
    let mut sent = Vec::new();
    let fidelity = Translator::default().translate(rule, ran, &mut |effect| {
        let args: Vec<_> = effect.command.args().map(String::from_utf8_lossy).collect();
        sent.push(args.join(" "));
    });
    (sent, fidelity)
}

#[track_caller]
fn assert_exact(command: &str, replies: &str, expected: &[&str]) {
    let (sent, fidelity) = effects(command, replies);
    assert_eq!(sent, expected, "{command}");
    assert_eq!(fidelity, Fidelity::Exact, "{command}");
}

#[test]
fn deadlines_come_from_the_probe_or_else_the_clock() {
    assert_exact("SET k v EX 10", "+OK|:777|", &["SET k v PXAT 777"]);
    assert_exact("SET k v EX 10 NX", "_|", &[]);
    let estimate = (vec!["SET k v PXAT 1000005".to_owned()], Fidelity::Doubtful);
    assert_eq!(effects("SET k v PX 5", "+OK|"), estimate);
    assert_eq!(effects("psetex k 5 v", "+OK|-NOPERM no|"), estimate);
    assert_exact("EXPIRE k 1 GT", ":1|:-2|", &["PEXPIREAT k 1001000"]);
    assert_exact("EXPIRE k 0", ":1|:777|", &["PEXPIREAT k 1"]);
    assert_exact("EXPIREAT k 5", ":1|", &["PEXPIREAT k 5000"]);
    assert_exact("RESTORE k 0 x", "+OK|", &["RESTORE k 0 x REPLACE ABSTTL"]);
    assert_exact(
        "HEXPIRE h 9 NX FIELDS 2 a b",
        "*2|:0|:1|*2|:5|:777|",
        &["HPEXPIREAT h 777 FIELDS 1 b"],
    );
}

#[test]
fn conditions_are_settled_locally() {
    assert_exact("SET k v NX", "_|", &[]);
    assert_exact("SET k v NX GET", "$-1|", &["SET k v"]);
    assert_exact("SET k v NX GET", "$1|x|", &[]);
    assert_exact("SET k v XX GET KEEPTTL", "$1|x|", &["SET k v KEEPTTL"]);
    assert_exact("SET k v IFEQ x GET", "$1|y|", &[]);
    assert_exact("SETNX k v", ":1|", &["SET k v"]);
    assert_exact("LINSERT k BEFORE a b", ":-1|", &[]);
    assert_exact("INCR k", "-ERR not an integer|", &[]);
    assert_exact("ZADD k XX 1 a", ":0|", &["ZADD k XX 1 a"]);
}

#[test]
fn pops_name_what_they_took_in_either_protocol() {
    assert_exact("SPOP k 2", "~2|$1|a|$1|b|", &["SREM k a b"]);
    assert_exact("ZPOPMIN k 1", "*2|$1|a|$1|1|", &["ZREM k a"]);
    assert_exact("ZPOPMIN k 1", "*1|*2|$1|a|,1|", &["ZREM k a"]);
    assert_exact("BRPOP j k 0", "*2|$1|k|$1|a|", &["RPOP k"]);
    assert_exact("BLMPOP 0 2 left k RIGHT", "*2|$1|k|*1|$1|a|", &["RPOP k 1"]);
}

#[test]
fn a_password_never_reaches_the_effect() {
    assert_exact("MIGRATE h 1  0 9 AUTH copy KEYS a b", "+OK|", &["DEL a b"]);
}

#[test]
fn what_cannot_be_known_is_doubted() {
    for (command, replies, sent) in [
        ("JSON.SET k $ 1", "+OK|", 1),
        ("JSON.SET k $ 1", "-ERR halfway|", 0),
        ("SET k v NEWOPTION", "+OK|", 0),
        ("XADD k NEWOPTION * f v", "$3|1-1|", 0),
        ("XADD k MAXLEN ~ 5 * f v", "$3|1-1|", 1),
    ] {
        let (effects, fidelity) = effects(command, replies);
        assert_eq!(
            (effects.len(), fidelity),
            (sent, Fidelity::Doubtful),
            "{command}"
        );
    }
}
