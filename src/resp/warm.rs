//! Large buffers that this thread has just finished with, and that are likely still in its cache.
//!
//! If each client kept its own, a large reply would always be copied into cold memory.

use std::cell::RefCell;
use std::ops::RangeInclusive;

const SIZES: RangeInclusive<usize> = 16 << 10..=512 << 10;
const MOST_KEPT: usize = 8;

thread_local! {
    static KEPT: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Empties `buffer`, and takes its memory for others if it is large.
#[inline]
pub fn release(buffer: &mut Vec<u8>) {
    buffer.clear();
    if SIZES.contains(&buffer.capacity()) {
        KEPT.with_borrow_mut(|kept| {
            if kept.len() == MOST_KEPT {
                kept.remove(0);
            }
            kept.push(std::mem::take(buffer));
        });
    }
}

/// Gives `buffer` a warm one's memory, if it is empty and about to get `size` bytes that don't fit.
#[inline]
pub(super) fn provide(buffer: &mut Vec<u8>, size: usize) {
    if size > buffer.capacity()
        && buffer.is_empty()
        && SIZES.contains(&size)
        && let Some(warm) = KEPT.with_borrow_mut(Vec::pop)
    {
        *buffer = warm;
    }
}
