//! replicate

pub mod capture;
pub mod reconcile;
pub mod record;
pub mod ship;
