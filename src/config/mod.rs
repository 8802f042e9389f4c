//! From the YAML file to validated [`Settings`].
//!
//! Each section of the file is a plain struct in a file of its own. To add a key, add a field with
//! a default; `values` has the readers for durations, sizes and paths. `file` does the reading,
//! and `validate` checks the keys against each other.

mod address;
mod admin;
mod datacenter;
mod deny;
mod dual_write;
mod file;
mod limits;
mod log;
mod read;
mod reconcile;
mod secret;
mod settings;
mod timeouts;
mod tls;
mod validate;
mod values;

use std::sync::Arc;

pub use address::Address;
pub use admin::Admin;
pub use datacenter::{Datacenter, Discovery};
pub use deny::DenyList;
pub use dual_write::*;
pub use file::{ConfigError, ConfigFile, LARGEST_FILE};
pub use limits::Limits;
pub use log::{Log, LogFormat, LogLevel};
pub use read::{Read, ReadFrom};
pub use reconcile::*;
pub use secret::{Login, Secret};
pub use settings::{Mode, Settings};
pub use timeouts::Timeouts;
pub use tls::{ClientTls, ServerTls};

/// The settings in force. A reload publishes a new value, which each component follows by itself.
pub type Live = tokio::sync::watch::Receiver<Arc<Settings>>;
