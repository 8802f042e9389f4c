//! Finds where a server's replies end.

use super::encode;
use super::number::{Header, header};

/// Bytes that are no RESP2 or RESP3 frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the server sent bytes that are not RESP")]
pub struct MalformedReply;

/// Scans one frame at a time, resuming where the input last ran out.
///
/// It counts the values still owed and keeps no stack, so nesting costs nothing.
#[derive(Default)]
pub struct ReplyScanner {
    at: usize,
    /// Values owed beyond the one at `at`.
    owed: u64,
}

impl ReplyScanner {
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns the length of the frame at the start of `buffer`.
    ///
    /// After `None`, call again with the same bytes and more behind them.
    #[inline(always)]
    pub fn scan(&mut self, buffer: &[u8]) -> Result<Option<usize>, MalformedReply> {
        loop {
            let Some((next, children)) = value_at(buffer, self.at)? else {
                return Ok(None);
            };
            match self.owed.checked_add(children).ok_or(MalformedReply)? {
                0 => {
                    self.at = 0;
                    return Ok(Some(next));
                }
                owed => (self.at, self.owed) = (next, owed - 1),
            }
        }
    }

    /// The same for a frame that is known to have no children, which leaves nothing to resume.
    #[inline(always)]
    pub(super) fn scan_scalar(&self, buffer: &[u8]) -> Result<Option<usize>, MalformedReply> {
        if buffer.starts_with(encode::OK) {
            return Ok(Some(encode::OK.len()));
        }
        Ok(value_at(buffer, 0)?.map(|(length, _)| length))
    }
}

/// Returns where the value at `at` ends, less its children, and how many children it has.
#[inline(always)]
fn value_at(buffer: &[u8], at: usize) -> Result<Option<(usize, u64)>, MalformedReply> {
    let Some(&kind) = buffer.get(at) else {
        return Ok(None);
    };
    if matches!(kind, b'+' | b'-' | b':' | b'_' | b'#' | b',' | b'(') {
        let rest = &buffer[at..];
        // Most lines are a few bytes, and setting up a vector search costs more than they do.
        let short = rest.iter().take(8).position(|&byte| byte == b'\n');
        return match short.or_else(|| memchr::memchr(b'\n', rest)) {
            None => Ok(None),
            Some(newline) if rest[newline - 1] == b'\r' => Ok(Some((at + newline + 1, 0))),
            Some(_) => Err(MalformedReply),
        };
    }
    let (length, next) = match header(buffer, at + 1) {
        Header::Incomplete => return Ok(None),
        Header::Length { value: -1, next } if matches!(kind, b'$' | b'*') => {
            return Ok(Some((next, 0)));
        }
        Header::Length { value, next } if value >= 0 => (value as u64, next),
        _ => return Err(MalformedReply),
    };
    match kind {
        b'$' | b'=' | b'!' => {
            let end = next as u64 + length + 2;
            Ok((end <= buffer.len() as u64).then_some((end as usize, 0)))
        }
        b'*' | b'~' | b'>' => Ok(Some((next, length))),
        b'%' => Ok(Some((next, length * 2))),
        // An attribute annotates the value that follows it.
        b'|' => Ok(Some((next, length * 2 + 1))),
        _ => Err(MalformedReply),
    }
}
