//! The reply scanner finds the same frames however its input is split, and each can be read.

#![no_main]

use twinspan::fuzz::{Reply, ReplyScanner};

/// The frames, and whether malformed input follows them.
fn scan(input: &[u8], step: usize) -> (Vec<&[u8]>, bool) {
    let mut scanner = ReplyScanner::new();
    let (mut frames, mut start, mut end) = (Vec::new(), 0, 0);
    loop {
        match scanner.scan(&input[start..end]) {
            Err(_) => return (frames, true),
            Ok(None) if end == input.len() => return (frames, false),
            Ok(None) => end = input.len().min(end + step),
            Ok(Some(length)) => {
                frames.push(&input[start..start + length]);
                start += length;
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = scan(input, input.len());
    assert_eq!(scan(input, 1), whole);
    let mut unread: Vec<_> = whole.0.into_iter().map(Reply::new).collect();
    while let Some(reply) = unread.pop() {
        std::hint::black_box((
            reply.text(),
            reply.int(),
            reply.error_code(),
            reply.field("a"),
        ));
        unread.extend(reply.items());
    }
});
