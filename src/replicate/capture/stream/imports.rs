//! Valkey's atomic slot migration, in which the new owner's stream rebuilds the keys with ordinary
//! commands. The other DCs have those keys already.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::resp::{Request, key_slot};

/// The slots that are arriving, first and last, by the migration's name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Imports(BTreeMap<String, Vec<(i64, i64)>>);

impl Imports {
    /// Follows `CLUSTER SYNCSLOTS ESTABLISH .. NAME name SLOTSRANGE first last ..` and `.. FINISH`.
    pub fn observe(&mut self, request: Request<'_>) {
        let after = |word| {
            (3..request.len())
                .find(|&at| request.is(at, word))
                .map(|at| at + 1)
        };
        let Some(name) = after("name").filter(|_| request.is(1, "syncslots")) else {
            return;
        };
        let name = String::from_utf8_lossy(request.arg(name)).into_owned();
        if request.is(2, "finish") {
            self.0.remove(&name);
        } else if let Some(first) = after("slotsrange") {
            let range = |at| request.int(at).zip(request.int(at + 1));
            self.0
                .insert(name, (first..).step_by(2).map_while(range).collect());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn include(&self, key: &[u8]) -> bool {
        let mut ranges = self.0.values().flatten();
        ranges.any(|&(first, last)| (first..=last).contains(&key_slot(key).into()))
    }
}
