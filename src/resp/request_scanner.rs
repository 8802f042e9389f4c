//! Finds commands in the bytes that a client sends.

use super::number::{Header, header};
use super::request::Span;
use super::{Request, Requests, inline};

/// The most that one command may hold.
#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    pub bulk_size: usize,
    pub arguments: usize,
    pub inline_size: usize,
}

impl RequestLimits {
    /// For bytes that Redis or Twinspan wrote.
    pub const NONE: Self = Self {
        bulk_size: usize::MAX / 2,
        arguments: usize::MAX,
        inline_size: usize::MAX,
    };
}

/// Input after which the next command cannot be found. The texts are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: invalid multibulk length")]
    ArgumentCount,
    #[error("Protocol error: invalid bulk length")]
    BulkLength,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("Protocol error: invalid CRLF in request")]
    BulkEnd,
    #[error("Protocol error: too big inline request")]
    InlineSize,
    #[error("Protocol error: unbalanced quotes in request")]
    Quotes,
    #[error("Protocol error: truncated request")]
    Truncated,
}

/// Scans one command at a time, resuming where the input last ran out.
///
/// It accepts nothing that a server would frame differently, because the bytes go on to a
/// connection that other clients share. A declared length allocates nothing.
pub struct RequestScanner {
    limits: RequestLimits,
    /// How far the current command has been scanned; 0 before it starts.
    at: usize,
    missing_arguments: usize,
    spans: Vec<Span>,
    /// An inline command, rewritten as an array.
    inline: Requests,
}

impl RequestScanner {
    pub fn new(limits: RequestLimits) -> Self {
        Self {
            limits,
            at: 0,
            missing_arguments: 0,
            spans: Vec::new(),
            inline: Requests::new(),
        }
    }

    pub fn set_limits(&mut self, limits: RequestLimits) {
        self.limits = limits;
    }

    /// Returns the command at the start of `buffer` and how many bytes it took.
    ///
    /// After `None`, call again with the same bytes and more behind them.
    #[inline]
    pub fn scan<'a>(
        &'a mut self,
        buffer: &'a [u8],
    ) -> Result<Option<(Request<'a>, usize)>, ProtocolError> {
        match buffer.first() {
            None => Ok(None),
            Some(b'*') => self.scan_array(buffer),
            Some(_) => self.scan_inline(buffer),
        }
    }

    #[inline]
    fn scan_array<'a>(
        &'a mut self,
        buffer: &'a [u8],
    ) -> Result<Option<(Request<'a>, usize)>, ProtocolError> {
        if self.at == 0 {
            let (count, next) = match header(buffer, 1) {
                Header::Incomplete => return Ok(None),
                Header::Invalid => return Err(ProtocolError::ArgumentCount),
                Header::Length { value, next } => (usize::try_from(value).unwrap_or(0), next),
            };
            if count > self.limits.arguments {
                return Err(ProtocolError::ArgumentCount);
            }
            self.spans.clear();
            (self.at, self.missing_arguments) = (next, count);
        }
        let (mut at, mut missing) = (self.at, self.missing_arguments);
        while missing > 0 {
            let Some(span) = bulk_at(buffer, at, self.limits.bulk_size)? else {
                (self.at, self.missing_arguments) = (at, missing);
                return Ok(None);
            };
            self.spans.push(span);
            (at, missing) = (span.end + 2, missing - 1);
        }
        self.at = 0;
        Ok(Some((
            Request {
                frame: &buffer[..at],
                spans: &self.spans,
            },
            at,
        )))
    }

    /// Whether so much of a command has been scanned that doing it again at each read would add up.
    pub(super) fn is_deep_in_a_command(&self) -> bool {
        self.at > 0 && self.spans.len() > 16
    }

    /// Forgets the command that was begun.
    pub(super) fn start_over(&mut self) {
        self.at = 0;
    }

    /// The length of the array at the start of `buffer`, if it is whole, valid and not empty.
    /// It adds to `spans` even if not.
    #[inline(always)]
    pub(super) fn scan_whole(&self, buffer: &[u8], spans: &mut Vec<Span>) -> Option<usize> {
        if buffer.first() != Some(&b'*') {
            return None;
        }
        let Header::Length { value, mut next } = header(buffer, 1) else {
            return None;
        };
        if value <= 0 || value as u64 > self.limits.arguments as u64 {
            return None;
        }
        for _ in 0..value {
            let span = bulk_at(buffer, next, self.limits.bulk_size).ok()??;
            spans.push(span);
            next = span.end + 2;
        }
        Some(next)
    }

    fn scan_inline<'a>(
        &'a mut self,
        buffer: &[u8],
    ) -> Result<Option<(Request<'a>, usize)>, ProtocolError> {
        let newline = memchr::memchr(b'\n', &buffer[self.at..]).map(|found| self.at + found);
        if newline.unwrap_or(buffer.len()) > self.limits.inline_size {
            return Err(ProtocolError::InlineSize);
        }
        let Some(newline) = newline else {
            self.at = buffer.len();
            return Ok(None);
        };
        self.at = 0;
        let args = inline::split(&buffer[..newline]).ok_or(ProtocolError::Quotes)?;
        if args.len() > self.limits.arguments {
            return Err(ProtocolError::ArgumentCount);
        }
        self.inline.clear();
        self.inline.push_args(&args);
        Ok(Some((self.inline.get(0), newline + 1)))
    }
}

#[inline(always)]
fn bulk_at(buffer: &[u8], at: usize, largest: usize) -> Result<Option<Span>, ProtocolError> {
    match buffer.get(at) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::NotBulk(other)),
    }
    let (start, end) = match header(buffer, at + 1) {
        Header::Incomplete => return Ok(None),
        Header::Length { value, next } if value >= 0 && value as u64 <= largest as u64 => {
            (next, next + value as usize)
        }
        _ => return Err(ProtocolError::BulkLength),
    };
    match buffer.get(end..end + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some(Span { start, end })),
        Some(_) => Err(ProtocolError::BulkEnd),
    }
}
