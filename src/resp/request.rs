//! Commands, borrowed and owned.

use std::fmt;
use std::ops::Range;

use super::{ProtocolError, RequestLimits, RequestScanner, Unread, encode, parse_int};

/// Where an argument lies in its frame.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub start: usize,
    pub end: usize,
}

/// One command. Argument 0 is its name.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(super) frame: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Request<'a> {
    /// The command as an array of bulk strings, ready to send.
    pub fn frame(self) -> &'a [u8] {
        self.frame
    }

    /// The number of arguments, counting the name.
    pub fn len(self) -> usize {
        self.spans.len()
    }

    /// True for an empty line or array, which Redis skips without a reply.
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans
            .get(index)
            .map(|span| &self.frame[span.start..span.end])
    }

    /// The argument at `index`, or nothing if the command is shorter.
    #[inline]
    pub fn arg(self, index: usize) -> &'a [u8] {
        self.get(index).unwrap_or_default()
    }

    #[inline]
    pub fn name(self) -> &'a [u8] {
        self.arg(0)
    }

    /// The name as a number that no other name has, if it is short and the command is not.
    #[inline(always)]
    pub fn short_name(self) -> Option<u128> {
        let Span { start, end } = *self.spans.first()?;
        let word = u128::from_le_bytes(*self.frame.get(start..)?.first_chunk()?);
        // The `\r` behind the name stays, and so marks its length.
        let unused_bytes = (size_of::<u128>() - 1).checked_sub(end - start)?;
        Some(word & (u128::MAX >> (8 * unused_bytes)))
    }

    /// Whether the argument at `index` is `word` to Redis: in any letter case, and up to a NUL.
    pub fn is(self, index: usize, word: &str) -> bool {
        matches!(self.arg(index).split_at_checked(word.len()), Some((start, [] | [0, ..])) if start.eq_ignore_ascii_case(word.as_bytes()))
    }

    pub fn int(self, index: usize) -> Option<i64> {
        parse_int(self.arg(index))
    }

    /// This command with the argument at `index` replaced.
    pub fn with_arg(self, index: usize, value: &[u8]) -> Requests {
        Requests::of(
            &self
                .args()
                .enumerate()
                .map(|(at, arg)| if at == index { value } else { arg })
                .collect::<Vec<_>>(),
        )
    }

    /// All arguments, starting with the name.
    pub fn args(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        self.spans
            .iter()
            .map(move |span| &self.frame[span.start..span.end])
    }
}

/// Shows only the name: arguments may be secrets.
impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({} arguments)",
            self.name().escape_ascii(),
            self.len()
        )
    }
}

/// Commands laid end to end, as they go on the wire.
#[derive(Clone, Default)]
pub struct Requests {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    ends: Vec<End>,
}

/// Where a command's bytes and spans end.
#[derive(Clone, Copy, Default)]
struct End {
    byte: usize,
    span: usize,
}

impl Requests {
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty batch that can take a part of `other` without growing, unless that is large.
    pub fn with_room_for(other: &Requests) -> Self {
        Self {
            bytes: Vec::with_capacity(other.bytes.len().min(16 << 10)),
            spans: Vec::with_capacity(other.spans.len().min(1024)),
            ends: Vec::with_capacity(other.ends.len().min(256)),
        }
    }

    /// A batch of one command.
    pub fn of<A: AsRef<[u8]>>(args: &[A]) -> Self {
        let mut requests = Self::new();
        requests.push_args(args);
        requests
    }

    /// Reads back whole commands that were stored as bytes.
    pub fn parse(mut bytes: &[u8]) -> Result<Self, ProtocolError> {
        let mut requests = Self::new();
        let mut scanner = RequestScanner::new(RequestLimits::NONE);
        while !bytes.is_empty() {
            let (request, taken) = scanner.scan(bytes)?.ok_or(ProtocolError::Truncated)?;
            requests.push(request);
            bytes = &bytes[taken..];
        }
        Ok(requests)
    }

    #[inline]
    pub fn push(&mut self, request: Request<'_>) {
        self.bytes.extend_from_slice(request.frame);
        self.spans.extend_from_slice(request.spans);
        self.end_command();
    }

    pub fn push_args<A: AsRef<[u8]>>(&mut self, args: &[A]) {
        let frame_start = self.bytes.len();
        encode::array(&mut self.bytes, args.len());
        for arg in args.iter().map(AsRef::as_ref) {
            encode::bulk(&mut self.bytes, arg);
            let end = self.bytes.len() - frame_start - 2;
            self.spans.push(Span {
                start: end - arg.len(),
                end,
            });
        }
        self.end_command();
    }

    /// Moves whole commands here from the start of `input`, for as long as `accept` takes them.
    ///
    /// This is a shortcut that copies at most once. It stops before anything but a plain array, and
    /// leaves that to [`RequestScanner::scan`].
    #[inline]
    pub fn take_from(
        &mut self,
        input: &mut Unread,
        scanner: &mut RequestScanner,
        mut accept: impl FnMut(Request<'_>) -> bool,
    ) {
        if scanner.is_deep_in_a_command() {
            return;
        }
        let (base, mut rest) = (self.bytes.len(), &input[..]);
        let available = rest.len();
        loop {
            let known = self.spans.len();
            let scanned = scanner.scan_whole(rest, &mut self.spans);
            let spans = &self.spans[known..];
            match scanned.map(|length| rest.split_at(length)) {
                Some((frame, after)) if accept(Request { frame, spans }) => rest = after,
                _ => break self.spans.truncate(known),
            }
            self.ends.push(End {
                byte: base + available - rest.len(),
                span: self.spans.len(),
            });
        }
        let taken = available - rest.len();
        if taken > 0 {
            scanner.start_over();
            input.move_to(&mut self.bytes, taken);
        }
    }

    /// Copies the commands at `range` of `other`.
    pub fn extend_from(&mut self, other: &Requests, range: Range<usize>) {
        range.for_each(|index| self.push(other.get(index)));
    }

    #[inline]
    fn end_command(&mut self) {
        self.ends.push(End {
            byte: self.bytes.len(),
            span: self.spans.len(),
        });
    }

    #[inline]
    fn start_of(&self, index: usize) -> End {
        index
            .checked_sub(1)
            .map(|before| self.ends[before])
            .unwrap_or_default()
    }

    /// The command at `index`, which must be below `len()`.
    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        let (start, end) = (self.start_of(index), self.ends[index]);
        Request {
            frame: &self.bytes[start.byte..end.byte],
            spans: &self.spans[start.span..end.span],
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Request<'_>> + ExactSizeIterator + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes of memory held, in use or not.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + (self.spans.capacity() + self.ends.capacity()) * size_of::<Span>()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
        self.ends.clear();
    }
}

impl From<Request<'_>> for Requests {
    fn from(request: Request<'_>) -> Self {
        let mut requests = Self::new();
        requests.push(request);
        requests
    }
}

impl fmt::Debug for Requests {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
