//! A value that was given up, as the conflict log keeps it.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::key::{escape, shorten};
use super::status::ConflictSummary;
use crate::resp::Request;

/// Keys are escaped, and commands are lines that `redis-cli` takes. Times are RFC 3339.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    pub id: String,
    pub time: String,
    pub db: u32,
    pub key: String,
    /// The DC whose value stays. `None` if the copies were left as they are.
    pub winner: Option<String>,
    /// The latest write that each DC is known to have made.
    pub writes: Vec<DcWrite>,
    pub losers: Vec<Loser>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DcWrite {
    pub dc: String,
    pub time: String,
    /// Known where another DC refused the write, so that its value may be in no copy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub commands: Vec<String>,
}

/// A copy that lost. Concurrent writes cross, so it is often found in the winner's DC.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loser {
    pub found_in: String,
    pub exists: bool,
    /// The commands that build it. Those of a large value go on in [`Piece`]s.
    pub commands: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub continued: bool,
    /// The start of its first command.
    pub preview: String,
}

/// More commands of a large loser, on a line of their own before the conflict's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub piece_of: String,
    pub found_in: String,
    pub commands: Vec<String>,
}

impl Conflict {
    pub fn summary(&self) -> ConflictSummary {
        let lost = |write: &&DcWrite| Some(&write.dc) != self.winner.as_ref();
        let refused = self
            .writes
            .iter()
            .filter(lost)
            .filter_map(|write| write.commands.first());
        let mut values: Vec<&str> = self
            .losers
            .iter()
            .map(|loser| loser.preview.as_str())
            .collect();
        if values.is_empty() {
            values.extend(refused.map(String::as_str));
        }
        values.dedup();
        ConflictSummary {
            time: self.time.clone(),
            db: self.db,
            key: shorten(&self.key),
            dcs: self.writes.iter().map(|write| write.dc.clone()).collect(),
            kept: self.winner.clone(),
            losing_value: shorten(&values.join(" | ")),
        }
    }
}

pub fn command_line(command: Request<'_>) -> String {
    let mut line = escape(command.name());
    for arg in command.args().skip(1) {
        line.extend([" \"", &escape(arg), "\""]);
    }
    line
}

pub fn timestamp(micros: u64) -> String {
    // The format ends with the year 9999.
    const LATEST: u64 = 253_402_300_799_000_000;
    let time = UNIX_EPOCH + Duration::from_micros(micros.min(LATEST));
    humantime::format_rfc3339_micros(time).to_string()
}
