//! replicate/capture
