//! Goes through every key that any DC holds, once each.

use serde::{Deserialize, Serialize};

use super::data::{Page, Plan, Scanner};
use super::error::{Error, Result};
use super::sites::Sites;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sweep {
    /// How many of the DCs to go through, and which of them is being scanned.
    dcs: usize,
    dc: usize,
    scanner: Scanner,
    /// Keys in the DCs that are done.
    done: u64,
}

impl Sweep {
    pub fn of_first(dcs: usize) -> Self {
        Self {
            dcs,
            ..Self::default()
        }
    }

    /// Up to about `count` more keys, possibly none. After an error it can be called again.
    pub async fn next(&mut self, sites: &mut Sites, count: usize) -> Result<Option<Page>> {
        while self.dc < self.dcs.min(sites.stores.len()) {
            let mut scanner = self.scanner.clone();
            let Some(mut page) = scanner.next(&mut sites.stores[self.dc], count).await? else {
                self.done += scanner.seen;
                (self.dc, self.scanner) = (self.dc + 1, Scanner::default());
                continue;
            };
            for earlier in &mut sites.stores[..self.dc] {
                let plan = Plan::for_each("EXISTS", &page.keys);
                let replies = match earlier.run_checked(page.db, &plan).await {
                    Err(Error::NoDatabase { .. }) => continue,
                    replies => replies?,
                };
                let mut held = replies.iter().map(|reply| reply.int() == Some(1));
                page.keys.retain(|_| held.next() != Some(true));
            }
            self.scanner = scanner;
            return Ok(Some(page));
        }
        Ok(None)
    }

    /// A key counts once for each DC that holds it. The total assumes that the DCs are alike.
    pub fn progress(&self) -> Progress {
        let done = self.done + self.scanner.seen;
        let total = self.done + self.scanner.total * self.dcs.saturating_sub(self.dc) as u64;
        Progress {
            done,
            total: total.max(done),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}
