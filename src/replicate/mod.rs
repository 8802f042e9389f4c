//! replicate

pub mod capture;
mod incidents;
pub mod own_keys;
pub mod reconcile;
pub mod record;
pub mod ship;
