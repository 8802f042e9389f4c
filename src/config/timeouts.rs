//! `timeouts`.

use std::time::Duration;

use serde::Deserialize;

use super::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default)]
pub struct Timeouts {
    /// To open a connection to a server.
    #[serde(deserialize_with = "values::period")]
    pub connect: Duration,
    /// How long a server that owes a reply may stay silent.
    #[serde(deserialize_with = "values::period")]
    pub request: Duration,
    /// How long writes that were not yet sent wait for a primary.
    #[serde(deserialize_with = "values::duration")]
    pub failover_wait: Duration,
    /// Between polls of each server's role and offset.
    #[serde(deserialize_with = "values::period")]
    pub probe_interval: Duration,
    /// How long a server may leave a poll unanswered before it counts as down.
    #[serde(deserialize_with = "values::period")]
    pub probe: Duration,
    /// Close a client that has sent nothing for so long.
    #[serde(deserialize_with = "values::duration_or_off")]
    pub client_idle: Option<Duration>,
    /// For commands in flight, and then again for the backlog, after SIGTERM.
    #[serde(deserialize_with = "values::duration")]
    pub shutdown: Duration,
}

impl Default for Timeouts {
    fn default() -> Timeouts {
        Timeouts {
            connect: Duration::from_secs(1),
            request: Duration::from_secs(5),
            failover_wait: Duration::from_secs(5),
            probe_interval: Duration::from_millis(100),
            probe: Duration::from_secs(2),
            client_idle: None,
            shutdown: Duration::from_secs(4),
        }
    }
}
