//! Whatever a segment holds, the reader ends, and yields entries in order and from where they lie.

#![no_main]

libfuzzer_sys::fuzz_target!(|segment: &[u8]| {
    let mut reached = 0;
    let walked = twinspan::fuzz::walk_bytes(segment, |found| {
        if let Ok(entry) = found {
            let (start, end) = (entry.start.offset as usize, entry.end.offset as usize);
            assert!(reached <= start && start < end);
            assert!(segment[start..end].ends_with(entry.payload));
            reached = end;
        }
    });
    walked.expect("memory can always be read");
});
