//! Seeded random commands over all data types, on so few keys that they meet.
//!
//! In a template, `(a|b|)` picks an alternative and `$name` is filled in by [`Generator::fill`].

use fastrand::Rng;

/// Commands whose replies and effects follow from the data alone, apart from the exact deadline
/// and the order of a set's or a hash's members. No deadline is nearer than an hour unless it is past.
const REPEATABLE: &str = "
SET $string $value (NX|XX||) (GET||) (EX $ttl|PX $ttl_ms|EXAT $at|PXAT $at_ms|PXAT 1|KEEPTTL|||)
SET $string ($int|$float)
(SETNX|GETSET|APPEND) $string $value
(SETEX $string $ttl|PSETEX $string $ttl_ms) $value
(MSET|MSETNX) $string $value $string $value
(GET|GET|GETDEL|STRLEN) $string
GETEX $string (EX $ttl|PX $ttl_ms|EXAT $at|PXAT 1|PERSIST|)
MGET $string $string $any
(INCR|DECR) $string
(INCRBY|DECRBY) $string ($int|$int|$value)
INCRBYFLOAT $string $float
SETRANGE $string $count $value
GETRANGE $string $int $int
SETBIT $string $count (0|1)
(GETBIT $string $count|BITCOUNT $string|BITPOS $string 1)
BITOP (AND|OR|XOR) $string $string $string
BITFIELD $string (SET u8 $count $count|OVERFLOW (SAT|FAIL) INCRBY i4 0 $int|GET u4 0)
PFADD $hll $member $value
PFMERGE $hll $hll
(LPUSH|RPUSH|RPUSH|LPUSHX|RPUSHX) $list $member ($member|$value|)
(LPOP|RPOP) $list ($count||)
(LSET|LREM) $list $int $member
LINSERT $list (BEFORE|AFTER) $member $value
(LTRIM|LRANGE|LRANGE) $list $int $int
(LLEN $list|LINDEX $list $int|LPOS $list $member)
(RPOPLPUSH $list $list|LMOVE $list $list (LEFT|RIGHT) (LEFT|RIGHT))
LMPOP 2 $list $list (LEFT|RIGHT) (COUNT $count|)
SORT ($list|$set) ALPHA (DESC|) (STORE $list|)
(SADD|SADD|SREM) $set $member ($member|$value|)
SMOVE $set $set $member
(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) $set $set $set
(SINTER|SUNION|SDIFF|SINTERCARD 2) $set $set
(SMEMBERS $set|SCARD $set|SISMEMBER $set $member|SMISMEMBER $set $member $member)
(HSET|HMSET) $hash $member ($value|$int) ($member $value|)
HSETNX $hash $member $value
(HDEL|HGET|HEXISTS|HSTRLEN|HMGET) $hash $member
(HINCRBY $hash $member $int|HINCRBYFLOAT $hash $member $float)
(HGETALL|HLEN|HKEYS|HVALS) $hash
ZADD $zset (NX|XX|GT|LT|||) (CH|) $float $member ($int $member|)
ZADD $zset (NX|XX|GT|) INCR $float $member
ZINCRBY $zset $float $member
(ZREM|ZSCORE|ZRANK|ZMSCORE) $zset $member
(ZPOPMIN|ZPOPMAX) $zset ($count|)
ZMPOP 2 $zset $zset (MIN|MAX) (COUNT $count|)
(ZREMRANGEBYRANK|ZREMRANGEBYSCORE|ZCOUNT) $zset $int $int
(ZUNIONSTORE|ZINTERSTORE) $zset 2 $zset ($zset|$set) (WEIGHTS 2 $int|) (AGGREGATE MAX|)
(ZDIFFSTORE $zset 2 $zset $zset|ZRANGESTORE $zset $zset $int $int)
(ZRANGE $zset 0 -1|ZUNION 2 $zset $zset) (WITHSCORES|)
GEOADD $geo (NX|XX||) $float $float $member
GEOSEARCHSTORE $geo $geo FROMLONLAT 0 0 BYRADIUS 500 km
(GEOPOS $geo $member|GEODIST $geo $member $member)
XADD $stream (NOMKSTREAM||) (MAXLEN $count|MINID $old_id|||) ($new_id|$new_id|$old_id) $member $value
XADD $stream $new_id $member $value
(XDEL $stream $old_id|XTRIM $stream (MAXLEN $count|MINID $old_id))
(XLEN $stream|XRANGE $stream - +|XREAD COUNT 2 STREAMS $stream 0)
XGROUP CREATE $stream $group (0|0|$) (MKSTREAM|)
XGROUP (SETID $stream $group (0|$|$old_id)|DESTROY $stream $group)
XGROUP (CREATECONSUMER|DELCONSUMER) $stream $group $member
XREADGROUP GROUP $group $member (COUNT $count|) (NOACK|||) STREAMS $stream (>|>|>|0)
(XACK $stream $group $old_id $old_id|XPENDING $stream $group)
XCLAIM $stream $group $member 0 $old_id $old_id (JUSTID|FORCE||)
XAUTOCLAIM $stream $group $member 0 0 (COUNT $count|) (JUSTID|)
(DEL|UNLINK|EXISTS|TOUCH) $any ($any|)
(EXPIRE $any $ttl|PEXPIRE $any $ttl_ms|EXPIREAT $any $at|PEXPIREAT $any $at_ms) (NX|XX||)
(EXPIRE $any -1|PERSIST $any|TYPE $any)
(RENAME|RENAMENX) ($string $string|$list $list|$stream $stream|$any $any)
COPY ($hash $hash|$zset $zset|$any $any) (REPLACE|)
(PING|ECHO $value|NOSUCHCOMMAND $value|GET|LPUSH $list|SET $string $value BADOPTION)
(BLPOP|BRPOP) $list $list 0.001
(BLMOVE $list $list LEFT RIGHT 0.001|BRPOPLPUSH $list $list 0.001|BLMPOP 0.001 1 $list LEFT)
((BZPOPMIN|BZPOPMAX) $zset 0.001|BZMPOP 0.001 1 $zset MIN)
";

/// Commands that depend on chance, the clock or the encoding.
const UNPREDICTABLE: &str = "
SPOP $set ($count|)
SADD $set $member $member $member $value
XADD $stream (MAXLEN ~ $count|MINID ~ $old_id LIMIT 100||) * $member $value
XADD $stream 5-* $member $value
XTRIM $stream MAXLEN ~ $count
(EXPIRE $any $ttl|PEXPIREAT $any $at_ms) (GT|LT)
(SRANDMEMBER $set|HRANDFIELD $hash|PTTL $any)
";

const ACROSS_DATABASES: &str = "
SELECT (0|0|1|2)
(MOVE $any (0|1|2)|COPY $any $any DB (0|1|2) REPLACE)
";

const TYPES: [&str; 8] = [
    "string", "list", "set", "hash", "zset", "stream", "hll", "geo",
];

/// The arguments of one command.
pub type Args = Vec<Vec<u8>>;

pub struct Generator {
    rng: Rng,
    templates: Vec<&'static str>,
    key_prefix: String,
    last_id: u32,
}

impl Generator {
    /// Commands that give equal replies on two servers with equal data. Some of them fail.
    pub fn new(seed: u64) -> Self {
        let empty = Self {
            rng: Rng::with_seed(seed),
            templates: Vec::new(),
            key_prefix: String::new(),
            last_id: 0,
        };
        empty.with(REPEATABLE)
    }

    /// Adds `SPOP`, `XADD *`, approximate trims and the like.
    pub fn with_unpredictable(self) -> Self {
        self.with(UNPREDICTABLE)
    }

    /// Adds `SELECT`, `MOVE` and `COPY` to another database.
    pub fn with_databases(self) -> Self {
        self.with(ACROSS_DATABASES)
    }

    /// Adds templates, one on each line.
    pub fn with(mut self, templates: &'static str) -> Self {
        let lines = templates.lines().filter(|line| !line.trim().is_empty());
        self.templates.extend(lines);
        self
    }

    /// Leaves out the templates that mention `word`.
    pub fn without(mut self, word: &str) -> Self {
        self.templates.retain(|template| !template.contains(word));
        self
    }

    /// Starts every key with `prefix`. A hash tag puts them all in one slot.
    pub fn key_prefix(mut self, prefix: &str) -> Self {
        self.key_prefix = prefix.to_owned();
        self
    }

    pub fn command(&mut self) -> Args {
        let template = self.templates[self.rng.usize(..self.templates.len())];
        let line = self.choose(template);
        line.split_whitespace()
            .map(|word| self.fill(word))
            .collect()
    }

    /// One command, or now and then a whole transaction, which may be discarded or aborted.
    pub fn step(&mut self) -> Vec<Args> {
        if self.rng.u8(..10) > 0 {
            return vec![self.command()];
        }
        let mut step = vec![vec!["MULTI".into()]];
        step.extend((0..self.rng.usize(..6)).map(|_| self.command()));
        step.push(vec![self.choose("(EXEC|EXEC|EXEC|EXEC|DISCARD)").into()]);
        step
    }

    /// Resolves the alternatives, innermost first.
    fn choose(&mut self, template: &str) -> String {
        let mut line = template.to_owned();
        while let Some(close) = line.find(')') {
            let open = line[..close].rfind('(').expect("balanced parentheses");
            let options: Vec<_> = line[open + 1..close].split('|').collect();
            let chosen = options[self.rng.usize(..options.len())].to_owned();
            line.replace_range(open..=close, &chosen);
        }
        line
    }

    fn fill(&mut self, word: &str) -> Vec<u8> {
        const YEAR_2100: u64 = 4_102_444_800;
        let rng = &mut self.rng;
        let text = match word.strip_prefix('$').unwrap_or_default() {
            "" => word.to_owned(),
            "value" => return self.value(),
            "member" => format!("m{}", rng.u8(..6)),
            "group" => format!("g{}", rng.u8(..2)),
            "int" => rng.i8(-4..8).to_string(),
            "count" => rng.u8(1..6).to_string(),
            "float" => (f64::from(rng.i8(-50..50)) / 10.0).to_string(),
            "ttl" => rng.u32(3_600..9_000).to_string(),
            "ttl_ms" => rng.u32(3_600_000..9_000_000).to_string(),
            "at" => (YEAR_2100 + rng.u64(..1000)).to_string(),
            "at_ms" => (YEAR_2100 * 1000 + rng.u64(..1000)).to_string(),
            "old_id" => format!("{}-1", self.last_id.saturating_sub(rng.u32(..8))),
            "new_id" => {
                self.last_id += 1;
                format!("{}-1", self.last_id)
            }
            kind => self.key(kind),
        };
        text.into_bytes()
    }

    /// Mostly a key that is used for this type.
    fn key(&mut self, mut kind: &str) -> String {
        assert!(kind == "any" || TYPES.contains(&kind), "unknown ${kind}");
        if kind == "any" || self.rng.u8(..40) == 0 {
            kind = TYPES[self.rng.usize(..TYPES.len())];
        }
        format!("{}{kind}:{}", self.key_prefix, self.rng.u8(..3))
    }

    fn value(&mut self) -> Vec<u8> {
        match self.rng.u8(..20) {
            0 => Vec::new(),
            1 => b"\r\n*1\r\n$4\r\n\0\xff".to_vec(),
            2 => vec![b'x'; self.rng.usize(100..20_000)],
            3..8 => self.rng.u8(..100).to_string().into_bytes(),
            _ => format!("v{}", self.rng.u16(..)).into_bytes(),
        }
    }
}
