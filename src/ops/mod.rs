//! Running the proxy: start-up, reload, shutdown, checks and the admin listener.

mod admin;
pub mod check;
mod descriptors;
mod handover;
mod history;
mod listeners;
mod logging;
mod reload;
mod serve;
mod signals;
mod signpost;
mod socket;
mod status;
pub mod switchover;
mod takeover;
mod watch;

pub use reload::ConfigStatus;
pub use serve::serve;
pub use signpost::find_admin;
pub use status::Status;
