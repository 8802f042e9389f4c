//! `limits`: what one client may ask of the proxy. Sizes are in bytes.

use serde::Deserialize;

use super::values;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Limits {
    #[serde(deserialize_with = "values::size")]
    pub max_bulk_size: usize,
    #[serde(deserialize_with = "values::positive")]
    pub max_arguments: usize,
    #[serde(deserialize_with = "values::size")]
    pub max_inline_size: usize,
    #[serde(deserialize_with = "values::positive")]
    pub max_clients: usize,
    /// Input received from a client and not yet run.
    #[serde(deserialize_with = "values::size")]
    pub max_query_buffer: usize,
    /// Replies that a client has not yet read.
    #[serde(deserialize_with = "values::size")]
    pub max_output_buffer: usize,
    #[serde(deserialize_with = "values::size")]
    pub max_pubsub_output_buffer: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            max_bulk_size: 512 << 20,
            max_arguments: i32::MAX as usize,
            max_inline_size: 64 << 10,
            max_clients: 10_000,
            max_query_buffer: 1 << 30,
            max_output_buffer: 256 << 20,
            max_pubsub_output_buffer: 32 << 20,
        }
    }
}
