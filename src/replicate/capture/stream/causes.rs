//! Asks a master whether it has been evicting keys or giving slots away. The stream shows both as
//! plain deletions.

use super::master::Master;
use crate::replicate::capture::own::OwnConnections;
use crate::replicate::record::SlotRange;
use crate::resp::{Requests, key_slot};
use crate::topology::Node;
use crate::topology::report::Info;

pub struct Causes {
    /// The answers cover the deletions up to this offset, back to the previous question.
    pub upto: u64,
    /// Whether all [lone deletions](super::units::Units::lone_deletion) in that stretch are evictions.
    only_evictions: bool,
    /// The evictions in that stretch, until they are compared with its deletions.
    pub uncounted: u64,
    /// The master's count of evictions, and its offset at the time: the last two known.
    evicted: [(u64, u64); 2],
    /// `None` outside a Cluster.
    slots: Option<OwnSlots>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct OwnSlots {
    served: Vec<SlotRange>,
    migrating: Vec<u16>,
}

impl Causes {
    /// Evictions from before the stream was joined cannot be placed, and pass for deletions.
    pub fn new(joined: &Master) -> Self {
        Self {
            upto: 0,
            only_evictions: false,
            uncounted: 0,
            evicted: [(joined.evicted, joined.offset); 2],
            slots: None,
        }
    }

    pub async fn refresh(&mut self, own: &OwnConnections, node: &Node) -> Result<(), String> {
        let mut requests = Requests::of(&["INFO", "stats", "replication"]);
        if node.is_cluster {
            requests.push_args(&["CLUSTER", "NODES"]);
        }
        let replies = own.run(node, requests).await?;
        if let Some(error) = replies.iter().find_map(|reply| reply.error()) {
            return Err(String::from_utf8_lossy(error).into_owned());
        }
        let text = |index| replies.get(index).and_then(|reply| reply.text());
        let info = Info(text(0).unwrap_or_default());
        let number = |name| info.number(name).unwrap_or(0);
        let (before, now) = (
            self.evicted[1],
            (number("evicted_keys"), number("master_repl_offset")),
        );
        *self = Self {
            upto: now.1,
            only_evictions: false,
            uncounted: now.0.saturating_sub(before.0),
            evicted: [before, now],
            slots: text(1).map(OwnSlots::parse),
        };
        Ok(())
    }

    /// Whether the unit that ends at `offset` is among those that the evictions were counted for.
    pub fn is_counted(&self, offset: u64) -> bool {
        self.evicted[0].1 < offset && offset <= self.upto
    }

    /// With more `deletions` than evictions, some are a client's and cannot be picked out. Then all
    /// are replicated: an evicted key is one that the application can do without.
    pub fn compare(&mut self, deletions: Option<u64>) {
        let evictions = std::mem::take(&mut self.uncounted);
        self.only_evictions = deletions.is_some_and(|deletions| deletions <= evictions);
    }

    pub fn explain_as_eviction(&self, offset: u64) -> bool {
        self.only_evictions && self.is_counted(offset)
    }

    /// Whether the key may have gone to another shard.
    pub fn may_have_moved(&self, key: &[u8]) -> bool {
        self.may_have_lost(key_slot(key))
    }

    pub fn may_have_lost(&self, slot: u16) -> bool {
        self.slots.as_ref().is_some_and(|slots| {
            slots.migrating.contains(&slot)
                || !slots.served.iter().any(|range| range.contains(&slot))
        })
    }

    pub fn served_slots(&self) -> Option<&[SlotRange]> {
        self.slots.as_ref().map(|slots| slots.served.as_slice())
    }
}

impl OwnSlots {
    /// Reads the server's own line of `CLUSTER NODES`.
    fn parse(nodes: &str) -> Self {
        let is_own = |line: &&str| {
            line.split(' ')
                .nth(2)
                .is_some_and(|flags| flags.contains("myself"))
        };
        let mut slots = Self::default();
        for field in nodes
            .lines()
            .find(is_own)
            .unwrap_or_default()
            .split(' ')
            .skip(8)
        {
            if let Some((slot, _target)) = field.split_once("->-") {
                slots
                    .migrating
                    .extend(slot.trim_start_matches('[').parse::<u16>());
                continue;
            }
            let (first, last) = field.split_once('-').unwrap_or((field, field));
            if let (Ok(first), Ok(last)) = (first.parse(), last.parse()) {
                slots.served.push(first..=last);
            }
        }
        slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_own_line_counts() {
        let nodes = "a1 10.0.0.1:1@2 master - 0 0 1 connected 0-99\n\
                     b2 10.0.0.2:1@2 myself,master - 0 0 2 connected 100-199 300 [150->-a1] [7-<-a1]\n";
        let expected = OwnSlots {
            served: vec![100..=199, 300..=300],
            migrating: vec![150],
        };
        assert_eq!(OwnSlots::parse(nodes), expected);
    }
}
