//! replicate

pub mod capture;
pub mod reconcile;
pub mod ship;
