//! The top level of the file.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize};

use super::{
    Address, Admin, Datacenter, DenyList, DualWrite, Limits, Log, Read, ServerTls, Timeouts, values,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Settings {
    #[serde(default = "default_listen")]
    pub listen: Vec<Address>,
    /// Applies to every TCP listener. Unix sockets stay plain.
    pub tls: Option<ServerTls>,
    #[serde(default = "cores", deserialize_with = "values::positive")]
    pub workers: usize,
    pub mode: Mode,
    /// Always a key of `datacenters`, as is `primary_dc`.
    pub local_dc: String,
    pub primary_dc: Option<String>,
    pub datacenters: BTreeMap<String, Datacenter>,
    #[serde(default)]
    pub read: Read,
    #[serde(default)]
    pub dual_write: DualWrite,
    #[serde(default)]
    pub timeouts: Timeouts,
    #[serde(default)]
    pub limits: Limits,
    /// Refuse clients that are not on loopback while Redis asks for no password.
    #[serde(default = "enabled")]
    pub protected_mode: bool,
    #[serde(default)]
    pub deny_commands: DenyList,
    #[serde(default)]
    pub admin: Admin,
    #[serde(default)]
    pub log: Log,
}

impl Settings {
    pub fn local(&self) -> &Datacenter {
        &self.datacenters[&self.local_dc]
    }

    /// Takes from `running` the keys that only a restart can change, and names those that differed.
    pub fn keep_fixed_keys(&mut self, running: &Settings) -> Vec<&'static str> {
        let mut kept = Vec::new();
        macro_rules! keep {
            ($first:ident $(. $rest:ident)*) => {
                if self.$first$(.$rest)* != running.$first$(.$rest)* {
                    self.$first$(.$rest)*.clone_from(&running.$first$(.$rest)*);
                    kept.push(concat!(stringify!($first) $(, ".", stringify!($rest))*));
                }
            };
        }
        keep!(mode);
        keep!(local_dc);
        keep!(workers);
        keep!(dual_write.capture);
        keep!(dual_write.journal.dir);
        kept
    }

    #[cfg(test)]
    pub fn from_yaml(text: &str) -> Settings {
        let file = super::ConfigFile::from_text("proxy.yaml".as_ref(), text.into());
        file.and_then(|file| file.load())
            .unwrap_or_else(|error| panic!("{error}"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    Split,
    DualWrite,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Mode::Split => "split",
            Mode::DualWrite => "dual-write",
        })
    }
}

fn default_listen() -> Vec<Address> {
    vec![Address::tcp("127.0.0.1", 6380)]
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

fn enabled() -> bool {
    true
}
