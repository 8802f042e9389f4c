//! Integers as Redis reads them.

/// Parses a decimal integer by Redis's rules: no plus sign, spaces or leading zeros.
pub fn parse_int(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// The line that follows a frame's type byte, read as a length.
pub(super) enum Header {
    Incomplete,
    Invalid,
    Length { value: i64, next: usize },
}

/// Reads the length line that starts at `at`.
#[inline(always)]
pub(super) fn header(buffer: &[u8], at: usize) -> Header {
    let digit = |byte: u8| i64::from(byte - b'0');
    // Nearly every length has at most three digits, and more than that behind it.
    let (value, digits) = match buffer.get(at..).and_then(|rest| rest.first_chunk::<5>()) {
        Some(&[a @ b'0'..=b'9', b'\r', b'\n', ..]) => (digit(a), 1),
        Some(&[a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', _]) => (digit(a) * 10 + digit(b), 2),
        Some(
            &[
                a @ b'1'..=b'9',
                b @ b'0'..=b'9',
                c @ b'0'..=b'9',
                b'\r',
                b'\n',
            ],
        ) => (digit(a) * 100 + digit(b) * 10 + digit(c), 3),
        Some(&[b'-', b'1', b'\r', b'\n', _]) => (-1, 2),
        _ => return long_header(buffer, at),
    };
    Header::Length {
        value,
        next: at + digits + 2,
    }
}

#[cold]
fn long_header(buffer: &[u8], at: usize) -> Header {
    const LONGEST: usize = "-9223372036854775808\r".len();
    let rest = buffer.get(at..).unwrap_or_default();
    match rest.iter().take(LONGEST).position(|&byte| byte == b'\r') {
        None if rest.len() < LONGEST => Header::Incomplete,
        None => Header::Invalid,
        Some(end) => match (rest.get(end + 1), parse_int(&rest[..end])) {
            (None, _) => Header::Incomplete,
            (Some(b'\n'), Some(value)) => Header::Length {
                value,
                next: at + end + 2,
            },
            _ => Header::Invalid,
        },
    }
}
