//! Reads, compares and rebuilds keys. Nothing here knows of sources, suspects or conflicts.

pub mod functions;
mod hyperloglog;
mod parcel;
mod print;
mod scan;
mod store;
mod stream;
mod walk;

pub use parcel::{Outcome, Parcel, Wanted, pack};
pub use print::{Print, Version, batches, look, same};
pub use scan::{Page, Scanner};
pub use store::{Lane, Plan, Store};
pub use walk::Walk;
