//! Every write command that the server has, each in a form that changes something.

use std::collections::BTreeSet;

use super::*;

/// Run in order, so later lines build on earlier ones. `$dump` is a serialised string.
const EXAMPLES: &str = "
SET junk 1; FLUSHALL; SET junk 1; FLUSHDB; SET swapped 1; SWAPDB 0 3
SET s a EX 9000; SETNX s2 b; SETEX s3 9000 c; PSETEX s4 9000000 d; GETSET s2 e; APPEND s f
MSET m1 1 m2 2; MSETNX m3 3 m4 4; GETDEL m4; GETEX m3 PX 9000000; SETRANGE s 4 x
INCR n; INCRBY n 7; DECR n; DECRBY n 2; INCRBYFLOAT n 0.1
SETBIT bits 9 1; BITFIELD bits INCRBY u8 0 3; BITOP NOT bits2 bits
PFADD hll a b; PFMERGE hll2 hll; PFDEBUG TODENSE hll2
EXPIRE m1 9000; PEXPIRE m2 9000000; EXPIREAT s2 4102444800; PEXPIREAT n 4102444800123; PERSIST s3
COPY m1 c1; COPY m1 c2; COPY m1 c3; COPY m1 c4; COPY m1 c5
RENAME c1 r1; RENAMENX c2 r2; MOVE c3 2; DEL c4; UNLINK c5
RESTORE restored 9000000 $dump; RESTORE-ASKING asked 0 $dump
RPUSH l 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15; LPUSH l 0; LPUSHX l a; RPUSHX l z; LINSERT l AFTER 5 x
LSET l 6 y; LREM l 1 7; LTRIM l 1 -1; LPOP l; RPOP l 2; LMPOP 2 none l LEFT; RPOPLPUSH l l2
LMOVE l l2 LEFT LEFT; BLPOP none l 1; BRPOP l 1; BLMPOP 1 1 l RIGHT; BRPOPLPUSH l l2 1
BLMOVE l l2 LEFT RIGHT 1; SORT l2 ALPHA STORE sorted
SADD set a b c d e f g h; SREM set a; SMOVE set set2 b; SPOP set; SPOP set 2
SUNIONSTORE set3 set set2; SINTERSTORE set4 set set3; SDIFFSTORE set5 set3 set
HSET h a 1 b 2 c 3 d 4 e 5; HMSET h f 6; HSETNX h g 7; HDEL h g; HINCRBY h a 2; HINCRBYFLOAT h b 0.1
ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g 8 h 9 i 10 j 11 k 12 l; ZINCRBY z 0.1 e; ZREM z l
ZPOPMIN z; ZPOPMAX z 1; ZMPOP 1 z MIN; BZPOPMIN none z 1; BZPOPMAX z 1; BZMPOP 1 1 z MAX
ZUNIONSTORE z2 1 z; ZINTERSTORE z3 1 z; ZDIFFSTORE z4 1 z; ZRANGESTORE z5 z 0 1
ZREMRANGEBYRANK z2 0 0; ZREMRANGEBYSCORE z3 0 4; ZREMRANGEBYLEX z4 - [d
GEOADD g 13 38 a 15 37 b; GEOSEARCHSTORE g2 g FROMMEMBER a BYRADIUS 1 km
GEORADIUS g 15 37 1 km STORE g3; GEORADIUSBYMEMBER g a 900 km STOREDIST g4
XADD x 1 a 1; XADD x 2 a 2; XADD x 3 a 3; XADD x 4 a 4; XADD x * a 5; XTRIM x MAXLEN 4
XGROUP CREATE x g 0; XGROUP CREATE x gone 0; XGROUP DESTROY x gone; XGROUP SETID x g 1
XGROUP CREATECONSUMER x g idle; XGROUP DELCONSUMER x g idle; XREADGROUP GROUP g c COUNT 3 STREAMS x >
XACK x g 2; XDEL x 3; XCLAIM x g d 0 4; XAUTOCLAIM x g e 0 0; XSETID x 99999999999999-0
FUNCTION LOAD $library; FUNCTION FLUSH; FUNCTION RESTORE $functions; FUNCTION DELETE lib
FUNCTION LOAD $library; SET leaver 1; MIGRATE 127.0.0.1 $port leaver 0 5000
SET v 1; SET v 2 IFEQ 1; SET v2 1; DELIFEQ v2 1; MSETEX 2 e1 a e2 b NX EX 9000
HEXPIRE h 9000 FIELDS 2 a none; HPEXPIRE h 9000000 NX FIELDS 2 a b; HEXPIREAT h 4102444800 FIELDS 1 c
HPEXPIREAT h 1 FIELDS 1 d; HPERSIST h FIELDS 1 c; HGETEX h EX 9000 FIELDS 2 none e
HSETEX h FNX EX 9000 FIELDS 1 new 1; HGETDEL h FIELDS 2 f none
";

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";

fn examples() -> impl Iterator<Item = &'static str> {
    EXAMPLES
        .split(['\n', ';'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
}

/// The name that the server lists an example under.
fn name_of(example: &str) -> String {
    let words = if example.starts_with("XGROUP") || example.starts_with("FUNCTION") {
        2
    } else {
        1
    };
    example
        .split(' ')
        .take(words)
        .collect::<Vec<_>>()
        .join("|")
        .to_lowercase()
}

#[test]
fn every_write_command_of_the_server_is_considered() {
    let elsewhere = Redis::start();
    let mut listed: BTreeSet<String> = elsewhere.ok("ACL CAT write").texts().into_iter().collect();
    // The proxy presents one plain server, so this never passes through it.
    listed.remove("cluster|flushslot");
    let shown: BTreeSet<String> = examples().map(name_of).collect();
    assert_eq!(
        listed.difference(&shown).collect::<Vec<_>>(),
        [""; 0],
        "these need a rule and an example"
    );

    elsewhere.ok("SET sample text");
    elsewhere.ok(["FUNCTION", "LOAD", LIBRARY]);
    let fill = |word: &str| match word {
        "$dump" => elsewhere.ok("DUMP sample").bytes().to_vec(),
        "$functions" => elsewhere.ok("FUNCTION DUMP").bytes().to_vec(),
        "$library" => LIBRARY.into(),
        "$port" => elsewhere.port().to_string().into(),
        word => word.into(),
    };
    let has_field_deadlines = listed.contains("hexpire");

    for resp3 in [false, true] {
        let setup = DualWrite::with("deny_commands: []");
        let mut client = if resp3 {
            setup.proxy.client().resp3()
        } else {
            setup.proxy.client()
        };
        for example in examples() {
            let is_known = listed.contains(&name_of(example))
                && (has_field_deadlines || !example.contains("IFEQ"));
            // In a stream, this is how a key arrives from another shard. It is copied, not replayed.
            if is_known && !(example.starts_with("RESTORE-ASKING") && capture() == "replication") {
                client.ok(example.split(' ').map(fill).collect::<Vec<_>>());
            }
        }
        elsewhere.ok("DEL leaver");
        assert_replayed_exactly(&setup);
        assert_eq!(count(&setup.proxy, "unlisted_writes"), 0);
        if has_field_deadlines {
            let deadlines = "HPEXPIRETIME h FIELDS 6 a b c d e new";
            assert_eq!(setup.b.ok(deadlines), setup.a.ok(deadlines));
        }
    }
}

#[test]
fn a_write_that_has_no_rule_is_repeated_and_counted() {
    let servers = Redis::builder().config("rename-command SETRANGE SCRIBBLE");
    let setup = DualWrite::on(&servers, BY_PROXY);
    setup.proxy.ok("SCRIBBLE k 0 text");
    eventually_eq(|| setup.b.ok("GET k"), "text");
    assert_eq!(count(&setup.proxy, "unlisted_writes"), 1);
}
