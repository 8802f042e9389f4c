//! Replies, borrowed and owned. The accessors read RESP2 and RESP3 alike.

use std::fmt;

use super::{Protocol, ReplyScanner, encode, parse_int};

/// One whole frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reply<'a>(&'a [u8]);

impl<'a> Reply<'a> {
    pub fn new(frame: &'a [u8]) -> Self {
        Self(frame)
    }

    pub fn frame(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    fn kind(self) -> u8 {
        self.0.first().copied().unwrap_or_default()
    }

    /// The first line without its type byte, and what follows that line.
    fn split(self) -> (&'a [u8], &'a [u8]) {
        match memchr::memchr(b'\n', self.0) {
            Some(newline) if newline >= 2 => (&self.0[1..newline - 1], &self.0[newline + 1..]),
            _ => (&[], &[]),
        }
    }

    fn payload(self) -> Option<&'a [u8]> {
        self.split().1.strip_suffix(b"\r\n")
    }

    pub fn is_ok(self) -> bool {
        self.0 == encode::OK
    }

    pub fn is_nil(self) -> bool {
        matches!(self.0, b"$-1\r\n" | b"*-1\r\n" | b"_\r\n")
    }

    #[inline]
    pub fn is_error(self) -> bool {
        matches!(self.kind(), b'-' | b'!')
    }

    /// Whether this is a RESP3 out-of-band message.
    #[inline]
    pub fn is_push(self) -> bool {
        self.kind() == b'>'
    }

    /// An error's text, starting with its code.
    pub fn error(self) -> Option<&'a [u8]> {
        match self.kind() {
            b'-' => Some(self.split().0),
            b'!' => self.payload(),
            _ => None,
        }
    }

    /// An error's first word, such as `MOVED` or `OOM`.
    pub fn error_code(self) -> Option<&'a [u8]> {
        self.error()?.split(|&byte| byte == b' ').next()
    }

    /// A string, a status, or a number as it was written.
    pub fn bytes(self) -> Option<&'a [u8]> {
        match self.kind() {
            b'+' | b':' | b',' | b'(' => Some(self.split().0),
            b'$' => self.payload(),
            b'=' => self.payload()?.get("txt:".len()..),
            _ => None,
        }
    }

    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    /// An integer, a string that holds one, or a boolean as 0 or 1.
    pub fn int(self) -> Option<i64> {
        match self.0 {
            b"#t\r\n" => Some(1),
            b"#f\r\n" => Some(0),
            _ => parse_int(self.bytes()?),
        }
    }

    /// Whether this is an array, set, map or push.
    pub fn is_aggregate(self) -> bool {
        matches!(self.kind(), b'*' | b'~' | b'%' | b'>') && !self.is_nil()
    }

    /// An aggregate's values (a map's keys and values in turn); nothing for any other frame.
    pub fn items(self) -> Items<'a> {
        if !self.is_aggregate() {
            return Items { rest: &[], left: 0 };
        }
        let (count, rest) = self.split();
        let count = parse_int(count)
            .and_then(|count| usize::try_from(count).ok())
            .unwrap_or(0);
        Items {
            rest,
            left: if self.kind() == b'%' {
                count * 2
            } else {
                count
            },
        }
    }

    pub fn item(self, index: usize) -> Option<Reply<'a>> {
        self.items().nth(index)
    }

    /// The items two at a time: a RESP3 map, or the flat array that RESP2 uses for one.
    pub fn pairs(self) -> impl Iterator<Item = (Reply<'a>, Reply<'a>)> {
        let mut items = self.items();
        std::iter::from_fn(move || Some((items.next()?, items.next()?)))
    }

    /// The next cursor and the items, if this is a page from `SCAN` or one of its relatives.
    pub fn page(self) -> Option<(&'a str, Reply<'a>)> {
        let (cursor, items) = self.pairs().next()?;
        Some((cursor.text()?, items))
    }

    /// The value under `name` in a map.
    pub fn field(self, name: &str) -> Option<Reply<'a>> {
        self.pairs()
            .find(|(key, _)| key.bytes() == Some(name.as_bytes()))
            .map(|(_, value)| value)
    }

    pub fn to_owned(self) -> OwnedReply {
        OwnedReply(self.0.to_vec())
    }
}

impl fmt::Debug for Reply<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 200;
        write!(f, "{}", self.0[..self.0.len().min(SHOWN)].escape_ascii())
    }
}

/// The values inside an aggregate.
#[derive(Clone)]
pub struct Items<'a> {
    rest: &'a [u8],
    left: usize,
}

impl<'a> Iterator for Items<'a> {
    type Item = Reply<'a>;

    fn next(&mut self) -> Option<Reply<'a>> {
        self.left = self.left.checked_sub(1)?;
        let (item, rest) = self
            .rest
            .split_at(ReplyScanner::new().scan(self.rest).ok()??);
        self.rest = rest;
        Some(Reply(item))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Items<'_> {}

/// One frame that owns its bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct OwnedReply(Vec<u8>);

impl OwnedReply {
    /// The frame that `write` appends to an empty buffer.
    pub fn build(write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut frame = Vec::new();
        write(&mut frame);
        Self(frame)
    }

    pub fn ok() -> Self {
        Self(encode::OK.to_vec())
    }

    pub fn status(text: &'static str) -> Self {
        Self(format!("+{text}\r\n").into_bytes())
    }

    pub fn int(value: i64) -> Self {
        Self::build(|out| encode::int(out, value))
    }

    pub fn error(message: &str) -> Self {
        Self::build(|out| encode::error(out, message))
    }

    /// `map` with the values of some fields replaced.
    pub fn with_fields(map: Reply<'_>, protocol: Protocol, fields: &[(&str, OwnedReply)]) -> Self {
        Self::build(|out| {
            encode::map(out, protocol, map.pairs().count());
            for (name, value) in map.pairs() {
                let replacement = fields.iter().find(|(field, _)| name.text() == Some(field));
                out.extend_from_slice(name.frame());
                out.extend_from_slice(replacement.map_or(value, |(_, value)| value.view()).frame());
            }
        })
    }

    pub fn view(&self) -> Reply<'_> {
        Reply(&self.0)
    }
}

impl fmt::Debug for OwnedReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}
