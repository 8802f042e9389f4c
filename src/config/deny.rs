//! `deny_commands`: what clients may not run through the proxy.

use serde::Deserialize;

/// Commands that would change the topology behind the proxy's back, or stop a server.
const DEFAULT: [&str; 12] = [
    "shutdown",
    "replicaof",
    "slaveof",
    "failover",
    "psync",
    "sync",
    "replconf",
    "migrate",
    "debug",
    "module|load",
    "module|loadex",
    "module|unload",
];

/// Lower-case entries: `name` or `name|subcommand`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "Vec<String>")]
pub struct DenyList(Vec<String>);

impl DenyList {
    /// `command` is a lower-case `name` or `name|subcommand`. Denying a name denies its subcommands.
    pub fn denies(&self, command: &str) -> bool {
        let name = command.split('|').next().unwrap_or(command);
        self.iter().any(|entry| entry == command || entry == name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

impl From<Vec<String>> for DenyList {
    fn from(entries: Vec<String>) -> DenyList {
        let normalise = |entry: String| {
            let words = entry.split(['|', ' ']).filter(|word| !word.is_empty());
            words.collect::<Vec<_>>().join("|").to_ascii_lowercase()
        };
        DenyList(entries.into_iter().map(normalise).collect())
    }
}

impl Default for DenyList {
    fn default() -> DenyList {
        DenyList(DEFAULT.map(String::from).into())
    }
}
