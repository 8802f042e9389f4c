//! A RESP2 or RESP3 reply.

use std::fmt;
use std::io::{self, BufRead};

/// Compares with `&str`, `String`, `i64` and arrays of them: `assert_eq!(reply, ["a", "b"])`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    /// `$-1` or `_`.
    Nil,
    /// `*-1`.
    NilArray,
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Double(String),
    Bool(bool),
    BigNumber(String),
    /// Without its `txt:` prefix.
    Verbatim(Vec<u8>),
}

impl Value {
    /// Reads one reply, passing over attributes.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let Some((&kind, rest)) = line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first) else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let text = String::from_utf8_lossy(rest).into_owned();
        let malformed = || panic!("not RESP: {}", line.escape_ascii());
        let number = || text.parse::<i64>().unwrap_or_else(|_| malformed());
        Ok(match kind {
            b'+' => Self::Simple(text),
            b'-' => Self::Error(text),
            b',' => Self::Double(text),
            b'(' => Self::BigNumber(text),
            b'#' => Self::Bool(text == "t"),
            b':' => Self::Int(number()),
            b'_' => Self::Nil,
            b'$' if number() < 0 => Self::Nil,
            b'*' if number() < 0 => Self::NilArray,
            b'$' => Self::Bulk(read_blob(input, number())?),
            b'=' => Self::Verbatim(read_blob(input, number())?.split_off(4)),
            b'!' => Self::Error(String::from_utf8_lossy(&read_blob(input, number())?).into()),
            b'*' => Self::Array(read_many(input, number())?),
            b'~' => Self::Set(read_many(input, number())?),
            b'>' => Self::Push(read_many(input, number())?),
            b'%' => Self::Map(Self::Array(read_many(input, 2 * number())?).pairs()),
            b'|' => read_many(input, 2 * number() + 1)?.pop().unwrap(),
            _ => Self::Int(malformed()),
        })
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            Self::Simple(text) | Self::Double(text) | Self::BigNumber(text) => {
                Some(text.as_bytes())
            }
            _ => None,
        }
    }

    fn as_items(&self) -> Option<&[Value]> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self.as_bytes() {
            Some(bytes) => bytes,
            None => panic!("expected a string, got {self:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(number) => *number,
            other => other.text().parse().expect("an integer"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self.as_items() {
            Some(items) => items,
            None => panic!("expected an array, got {self:?}"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(Value, Value)> {
        match self {
            Self::Map(pairs) => pairs.clone(),
            flat => (flat.items().chunks(2))
                .map(|pair| (pair[0].clone(), pair[1].clone()))
                .collect(),
        }
    }

    /// One entry of [`Self::pairs`].
    #[track_caller]
    pub fn field(&self, name: &str) -> Value {
        match self.pairs().into_iter().find(|(key, _)| key == name) {
            Some((_, value)) => value,
            None => panic!("no field {name} in {self:?}"),
        }
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Self::Nil | Self::NilArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// The message of an error reply.
    #[track_caller]
    pub fn error(&self) -> &str {
        match self {
            Self::Error(message) => message,
            other => panic!("expected an error, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn assert_error(&self, part: &str) {
        assert!(self.error().contains(part), "no {part:?} in {self:?}");
    }
}

fn read_blob(input: &mut impl BufRead, length: i64) -> io::Result<Vec<u8>> {
    let mut blob = vec![0; length as usize + 2];
    input.read_exact(&mut blob)?;
    assert_eq!(blob.split_off(length as usize), b"\r\n", "not RESP");
    Ok(blob)
}

fn read_many(input: &mut impl BufRead, count: i64) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

impl std::ops::Index<usize> for Value {
    type Output = Value;

    #[track_caller]
    fn index(&self, index: usize) -> &Value {
        &self.items()[index]
    }
}

impl PartialEq<str> for Value {
    fn eq(&self, text: &str) -> bool {
        self.as_bytes() == Some(text.as_bytes())
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        self == *text
    }
}

impl PartialEq<String> for Value {
    fn eq(&self, text: &String) -> bool {
        self == text.as_str()
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, number: &i64) -> bool {
        *self == Self::Int(*number)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Value
where
    Value: PartialEq<T>,
{
    fn eq(&self, expected: &[T; N]) -> bool {
        self.as_items().is_some_and(|items| items == expected)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 2000;
        match self {
            Self::Simple(text) => write!(out, "+{text}"),
            Self::Error(text) => write!(out, "-{text}"),
            Self::Double(text) => write!(out, ",{text}"),
            Self::BigNumber(text) => write!(out, "({text}"),
            Self::Int(number) => write!(out, "{number}"),
            Self::Bool(truth) => write!(out, "{truth}"),
            Self::Nil => write!(out, "nil"),
            Self::NilArray => write!(out, "*nil"),
            Self::Bulk(bytes) if bytes.len() > SHOWN => {
                let start = bytes[..SHOWN].escape_ascii();
                write!(out, "\"{start}\"... ({} bytes)", bytes.len())
            }
            Self::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Self::Verbatim(bytes) => write!(out, "=\"{}\"", bytes.escape_ascii()),
            Self::Array(items) => write!(out, "{items:?}"),
            Self::Set(items) => write!(out, "~{items:?}"),
            Self::Push(items) => write!(out, ">{items:?}"),
            Self::Map(pairs) => write!(out, "%{pairs:?}"),
        }
    }
}
