//! JSON with a format version, as the reconciler keeps it in Redis and in the conflict log.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::names::FORMAT;

#[derive(Serialize)]
struct Versioned<'a, T> {
    version: u8,
    #[serde(flatten)]
    body: &'a T,
}

#[derive(Deserialize)]
struct Version {
    version: u8,
}

pub fn encode<T: Serialize>(body: &T) -> Vec<u8> {
    // Structs with string keys always serialise.
    serde_json::to_vec(&Versioned {
        version: FORMAT,
        body,
    })
    .unwrap_or_default()
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let Version { version } = serde_json::from_slice(bytes).ok()?;
    (version == FORMAT).then(|| serde_json::from_slice(bytes).ok())?
}

/// As [`parse`], for `what` was read from `dc`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], dc: &str, what: &'static str) -> Result<T> {
    parse(bytes).ok_or_else(|| Error::Format {
        dc: dc.to_owned(),
        what,
    })
}
