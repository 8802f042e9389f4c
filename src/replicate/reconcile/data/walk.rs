//! Reads one key with ordinary commands, a piece at a time, and without any socket.
//!
//! A walk yields a digest that depends only on the content, whatever the server's release or
//! encoding, and if asked, the commands that rebuild the value under another name.

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

use super::stream::StreamWalk;
use super::{Plan, Store, hyperloglog};
use crate::replicate::reconcile::error::Result;
use crate::resp::{Reply, Requests};

/// Fixed, because the digest of a string depends on where it is cut.
const STRING_PIECE: usize = 256 << 10;
/// The most elements in one command that is written.
const WIDEST: usize = 1000;
/// As a page size: everything at once.
const ALL: u64 = i32::MAX as u64;

/// What has been read of a key so far.
#[derive(Default)]
pub(super) struct Content {
    digest: u128,
    /// Where to rebuild the value, if anywhere.
    pub name: Option<Vec<u8>>,
    pub commands: Requests,
}

impl Content {
    /// Adds an element. Their order does not matter, so one that has a place must name it.
    pub fn add(&mut self, place: u64, parts: &[&[u8]]) {
        if let Some((last, earlier)) = parts.split_last() {
            let seed = earlier
                .iter()
                .fold(place, |seed, part| xxh3_64_with_seed(part, seed));
            self.digest = self.digest.wrapping_add(xxh3_128_with_seed(last, seed));
        }
    }

    /// Adds the command `before`, the key's new name, `after`.
    pub fn write(&mut self, before: &[&[u8]], after: &[&[u8]]) {
        if let Some(name) = &self.name {
            self.commands
                .push_args(&[before, &[name.as_slice()], after].concat());
        }
    }

    fn write_all(&mut self, command: &[u8], elements: &[&[u8]]) {
        for some in elements.chunks(WIDEST) {
            self.write(&[command], some);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    /// A module's type, which only `DUMP` can read.
    Other,
}

enum Step {
    Type,
    Length,
    Page,
    FieldDeadlines {
        fields: Vec<Vec<u8>>,
        last: bool,
    },
    Stream(Box<StreamWalk>),
    Done,
    /// The key changed under the walk.
    Torn,
}

pub struct Walk<'a> {
    key: &'a [u8],
    /// The key's size as a multiple of what may be read at a time.
    pieces: u64,
    field_deadlines: bool,
    kind: Kind,
    step: Step,
    length: Option<u64>,
    page: u64,
    seen: u64,
    cursor: Vec<u8>,
    content: Content,
}

impl<'a> Walk<'a> {
    /// For a key of about `size` bytes in `store`.
    pub async fn of(store: &mut Store, key: &'a [u8], size: u64) -> Result<Self> {
        let pieces = match size > store.batch_bytes {
            true => size.div_ceil(store.batch_bytes / 4),
            false => 1,
        };
        Ok(Self::new(key, pieces, store.has_field_deadlines().await?))
    }

    fn new(key: &'a [u8], pieces: u64, field_deadlines: bool) -> Self {
        Self {
            key,
            pieces,
            field_deadlines,
            kind: Kind::Other,
            step: Step::Type,
            length: None,
            page: ALL,
            seen: 0,
            cursor: b"0".to_vec(),
            content: Content::default(),
        }
    }

    /// Also collects the commands that build the value under `name`, which must not exist.
    pub fn rebuilding(mut self, name: &[u8]) -> Self {
        self.content.name = Some(name.to_vec());
        self
    }

    /// Reads the next piece of every unfinished walk in one round trip. False if there was none.
    pub async fn advance(store: &mut Store, db: u32, walks: &mut [Walk<'_>]) -> Result<bool> {
        let mut plan = Plan::default();
        walks.iter().for_each(|walk| walk.ask(&mut plan));
        let replies = store.run(db, &plan).await?;
        let unfinished = walks.iter_mut().filter(|walk| !walk.is_over());
        for (walk, reply) in unfinished.zip(replies.iter()) {
            if shows_a_change(reply) {
                walk.step = Step::Torn;
            } else {
                walk.step = walk.take(store.check(reply)?).unwrap_or(Step::Torn);
            }
        }
        Ok(!plan.is_empty())
    }

    /// The one command that reads a whole key whose `TYPE` is `kind`, where there is one.
    pub fn single_read(key: &[u8], kind: &[u8]) -> Requests {
        let (mut walk, mut plan) = (Walk::new(key, 1, false), Plan::default());
        walk.take_type(kind);
        walk.ask_page(&mut plan);
        plan.into_requests()
    }

    /// The commands that rebuild `key`, if the reply to [`Self::single_read`] holds all of it.
    pub fn from_single_read(key: &[u8], kind: &[u8], reply: Reply<'_>) -> Option<Requests> {
        let mut walk = Walk::new(key, 1, false).rebuilding(key);
        walk.take_type(kind)?;
        let whole = !matches!(walk.kind, Kind::Stream | Kind::Other);
        (whole && matches!(walk.take_page(reply)?, Step::Done)).then(|| walk.commands())
    }

    /// The digest of the whole value. `None` if the key changed or vanished meanwhile.
    pub fn digest(&self) -> Option<u128> {
        matches!(self.step, Step::Done).then_some(self.content.digest)
    }

    /// The rebuilding commands that have come up since the last call.
    pub fn commands(&mut self) -> Requests {
        std::mem::take(&mut self.content.commands)
    }

    fn is_over(&self) -> bool {
        matches!(self.step, Step::Done | Step::Torn)
    }

    fn ask(&self, plan: &mut Plan) {
        let key = self.key;
        match &self.step {
            Step::Type => plan.push(&[b"TYPE".as_slice(), key]),
            Step::Length => {
                let command: &[u8] = match self.kind {
                    Kind::List => b"LLEN",
                    Kind::Set => b"SCARD",
                    Kind::Hash => b"HLEN",
                    Kind::SortedSet => b"ZCARD",
                    _ => b"XLEN",
                };
                plan.push(&[command, key]);
            }
            Step::Page => self.ask_page(plan),
            Step::FieldDeadlines { fields, .. } => {
                let count = fields.len().to_string();
                let mut args: Vec<&[u8]> = vec![b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()];
                args.extend(fields.iter().map(Vec::as_slice));
                plan.push(&args);
            }
            Step::Stream(stream) => stream.ask(key, self.page, plan),
            Step::Done | Step::Torn => {}
        }
    }

    fn ask_page(&self, plan: &mut Plan) {
        let (first, last) = (
            self.seen.to_string(),
            (self.seen + self.page - 1).to_string(),
        );
        let (first, last, count) = (first.as_bytes(), last.as_bytes(), self.page.to_string());
        let (key, cursor, count) = (self.key, self.cursor.as_slice(), count.as_bytes());
        let args: &[&[u8]] = match self.kind {
            Kind::String => &[b"GETRANGE", key, first, last],
            Kind::List => &[b"LRANGE", key, first, last],
            Kind::SortedSet => &[b"ZRANGE", key, first, last, b"WITHSCORES"],
            Kind::Set if self.page == ALL => &[b"SMEMBERS", key],
            Kind::Set => &[b"SSCAN", key, cursor, b"COUNT", count],
            Kind::Hash if self.page == ALL => &[b"HGETALL", key],
            Kind::Hash => &[b"HSCAN", key, cursor, b"COUNT", count],
            Kind::Stream | Kind::Other => &[b"DUMP", key],
        };
        plan.push(args);
    }

    /// Takes the reply to what was asked and returns the next step, or `None` if it makes no sense.
    fn take(&mut self, reply: Reply<'_>) -> Option<Step> {
        match std::mem::replace(&mut self.step, Step::Torn) {
            Step::Type => self.take_type(reply.bytes()?),
            Step::Length => {
                let length = u64::try_from(reply.int()?).ok()?;
                self.length = Some(length);
                self.page = (length / self.pieces).clamp(1, 10_000);
                Some(self.first_page())
            }
            Step::Page => self.take_page(reply),
            Step::FieldDeadlines { fields, last } => {
                for (field, deadline) in fields.iter().zip(reply.items()) {
                    if deadline.int()? >= 0 {
                        let deadline = deadline.bytes()?;
                        self.content.add(1, &[field, deadline]);
                        let after: [&[u8]; 4] = [deadline, b"FIELDS", b"1", field];
                        self.content.write(&[b"HPEXPIREAT"], &after);
                    }
                }
                self.after_page(last)
            }
            Step::Stream(mut stream) => match stream.take(reply, self.page, &mut self.content)? {
                true => Some(Step::Done),
                false => Some(Step::Stream(stream)),
            },
            Step::Done | Step::Torn => None,
        }
    }

    fn take_type(&mut self, name: &[u8]) -> Option<Step> {
        self.kind = match name {
            b"none" => return None,
            b"string" => Kind::String,
            b"list" => Kind::List,
            b"set" => Kind::Set,
            b"hash" => Kind::Hash,
            b"zset" => Kind::SortedSet,
            b"stream" => Kind::Stream,
            _ => Kind::Other,
        };
        self.content.add(u64::MAX, &[name]);
        if self.kind == Kind::String {
            self.page = STRING_PIECE as u64;
        }
        let has_length = !matches!(self.kind, Kind::String | Kind::Other);
        Some(match has_length && self.pieces > 1 {
            true => Step::Length,
            false => self.first_page(),
        })
    }

    fn first_page(&self) -> Step {
        match self.kind {
            Kind::Stream => Step::Stream(Box::default()),
            _ => Step::Page,
        }
    }

    fn take_page(&mut self, mut reply: Reply<'_>) -> Option<Step> {
        let scans = matches!(self.kind, Kind::Set | Kind::Hash) && self.page != ALL;
        if scans {
            let (next, items) = reply.page()?;
            (self.cursor, reply) = (next.into(), items);
        }
        let items: Vec<&[u8]> = reply.items().map(Reply::bytes).collect::<Option<_>>()?;
        let count = match self.kind {
            Kind::String => self.take_string(reply.bytes()?),
            Kind::List => {
                for (index, item) in (self.seen..).zip(&items) {
                    self.content.add(index, &[item]);
                }
                self.content.write_all(b"RPUSH", &items);
                items.len()
            }
            Kind::Set => {
                items
                    .iter()
                    .for_each(|member| self.content.add(0, &[member]));
                self.content.write_all(b"SADD", &items);
                items.len()
            }
            Kind::Hash => {
                items.chunks(2).for_each(|pair| self.content.add(0, pair));
                self.content.write_all(b"HSET", &items);
                items.len() / 2
            }
            Kind::SortedSet => self.take_scores(items.clone())?,
            Kind::Stream | Kind::Other => {
                let dump = reply.bytes()?;
                self.content.add(0, &[super::print::without_footer(dump)]);
                self.content.write(&[b"RESTORE"], &[b"0", dump]);
                1
            }
        };
        self.seen += count as u64;
        let last = if scans {
            self.cursor == b"0"
        } else {
            (count as u64) < self.page
        };
        if self.kind == Kind::Hash && self.field_deadlines && count > 0 {
            let fields = items
                .iter()
                .step_by(2)
                .map(|field| field.to_vec())
                .collect();
            return Some(Step::FieldDeadlines { fields, last });
        }
        self.after_page(last)
    }

    fn take_string(&mut self, piece: &[u8]) -> usize {
        let registers = (self.seen == 0).then(|| hyperloglog::registers(piece));
        match registers.flatten() {
            Some(registers) => self.content.add(1, &[&registers]),
            None => self.content.add(self.seen, &[piece]),
        }
        let command: &[u8] = if self.seen == 0 { b"SET" } else { b"APPEND" };
        self.content.write(&[command], &[piece]);
        piece.len()
    }

    fn take_scores(&mut self, mut items: Vec<&[u8]>) -> Option<usize> {
        for pair in items.as_chunks_mut::<2>().0 {
            // Releases print the same number differently. Adding zero turns -0 into 0.
            let score = str::from_utf8(pair[1]).ok()?.parse::<f64>().ok()? + 0.0;
            self.content.add(score.to_bits(), &[pair[0]]);
            pair.swap(0, 1);
        }
        self.content.write_all(b"ZADD", &items);
        Some(items.len() / 2)
    }

    fn after_page(&self, last: bool) -> Option<Step> {
        if !last {
            return Some(Step::Page);
        }
        // A scan repeats elements if the table shrinks meanwhile, which would spoil the digest.
        let complete = self.length.is_none_or(|length| length == self.seen);
        (complete && (self.seen > 0 || self.kind == Kind::String)).then_some(Step::Done)
    }
}

fn shows_a_change(reply: Reply<'_>) -> bool {
    let signs: [&[u8]; 3] = [b"WRONGTYPE", b"NOGROUP", b"ERR no such key"];
    reply
        .error()
        .is_some_and(|error| signs.iter().any(|sign| error.starts_with(sign)))
}
