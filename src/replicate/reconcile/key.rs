//! A user's key, and how users' bytes are shown.

use std::fmt;

use crate::resp::parse_int;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    pub db: u32,
    pub name: Vec<u8>,
}

impl Key {
    pub fn new(db: u32, name: &[u8]) -> Self {
        Self {
            db,
            name: name.to_vec(),
        }
    }

    /// As `db:name`, for a field of a hash.
    pub fn encode(&self) -> Vec<u8> {
        [format!("{}:", self.db).as_bytes(), &self.name].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let colon = memchr::memchr(b':', bytes)?;
        let db = parse_int(&bytes[..colon])?.try_into().ok()?;
        Some(Self::new(db, &bytes[colon + 1..]))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "\"{}\" in database {}",
            shorten(&escape(&self.name)),
            self.db
        )
    }
}

/// Printable ASCII that `redis-cli` reads back, between double quotes, as the same bytes.
pub fn escape(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

/// Cuts escaped text to what fits in a line.
pub fn shorten(text: &str) -> String {
    const SHOWN: usize = 120;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
