//! Appends frames to a buffer.

use super::Protocol;

pub const OK: &[u8] = b"+OK\r\n";
pub const QUEUED: &[u8] = b"+QUEUED\r\n";

fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

fn length(out: &mut Vec<u8>, kind: u8, length: usize) {
    line(out, kind, itoa::Buffer::new().format(length).as_bytes());
}

/// A command: an array of bulk strings.
pub fn command<A: AsRef<[u8]>>(out: &mut Vec<u8>, args: &[A]) {
    array(out, args.len());
    for arg in args {
        bulk(out, arg.as_ref());
    }
}

/// The header of an array; the items follow.
pub fn array(out: &mut Vec<u8>, items: usize) {
    length(out, b'*', items);
}

/// The header of a map, which RESP2 shows as an array of keys and values.
pub fn map(out: &mut Vec<u8>, protocol: Protocol, pairs: usize) {
    match protocol {
        Protocol::Resp2 => array(out, pairs * 2),
        Protocol::Resp3 => length(out, b'%', pairs),
    }
}

/// The header of an out-of-band message, which RESP2 shows as an array.
pub fn push(out: &mut Vec<u8>, protocol: Protocol, items: usize) {
    match protocol {
        Protocol::Resp2 => array(out, items),
        Protocol::Resp3 => length(out, b'>', items),
    }
}

pub fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    length(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Text for people, such as the reply to `INFO`.
pub fn text(out: &mut Vec<u8>, protocol: Protocol, text: &[u8]) {
    match protocol {
        Protocol::Resp2 => bulk(out, text),
        Protocol::Resp3 => {
            length(out, b'=', text.len() + 4);
            out.extend_from_slice(b"txt:");
            out.extend_from_slice(text);
            out.extend_from_slice(b"\r\n");
        }
    }
}

pub fn int(out: &mut Vec<u8>, value: i64) {
    line(out, b':', itoa::Buffer::new().format(value).as_bytes());
}

/// An error such as `ERR no such key`. Line breaks become spaces, so no text can forge a frame.
pub fn error(out: &mut Vec<u8>, message: &str) {
    line(out, b'-', message.replace(['\r', '\n'], " ").as_bytes());
}

/// A missing string.
pub fn nil(protocol: Protocol) -> &'static [u8] {
    match protocol {
        Protocol::Resp2 => b"$-1\r\n",
        Protocol::Resp3 => b"_\r\n",
    }
}

/// A missing array: an aborted transaction, or a blocking command that timed out.
pub fn nil_array(protocol: Protocol) -> &'static [u8] {
    match protocol {
        Protocol::Resp2 => b"*-1\r\n",
        Protocol::Resp3 => b"_\r\n",
    }
}
