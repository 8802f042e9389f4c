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
#[inline]
pub(super) fn header(buffer: &[u8], at: usize) -> Header {
    const DIGIT_ZERO: i64 = b'0' as i64;
    // Nearly every length has at most three digits.
    let (value, digits) = match *buffer.get(at..).unwrap_or_default() {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => (i64::from(a) - DIGIT_ZERO, 1),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            (i64::from(a) * 10 + i64::from(b) - DIGIT_ZERO * 11, 2)
        }
        [
            a @ b'1'..=b'9',
            b @ b'0'..=b'9',
            c @ b'0'..=b'9',
            b'\r',
            b'\n',
            ..,
        ] => (
            i64::from(a) * 100 + i64::from(b) * 10 + i64::from(c) - DIGIT_ZERO * 111,
            3,
        ),
        [b'-', b'1', b'\r', b'\n', ..] => (-1, 2),
        _ => return long_header(buffer, at),
    };
    Header::Length {
        value,
        next: at + digits + 2,
    }
}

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
