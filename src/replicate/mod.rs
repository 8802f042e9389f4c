//! replicate

pub mod capture;
pub mod own_keys;
pub mod reconcile;
pub mod record;
pub mod ship;
