//! Stopping a test's own threads.

use std::sync::atomic::{AtomicBool, Ordering};

/// Ends the threads that watch the flag, also when the test is unwinding.
pub struct RaiseOnDrop<'a>(pub &'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
