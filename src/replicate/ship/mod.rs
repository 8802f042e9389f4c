//! replicate/ship
