//! Asks a master whether it has been evicting keys or giving slots away. The stream shows both as
//! plain deletions.

use crate::replicate::capture::own::OwnConnections;
use crate::replicate::record::SlotRange;
use crate::resp::{Requests, key_slot};
use crate::topology::Node;
use crate::topology::report::Info;

#[derive(Default)]
pub struct Causes {
    /// The answers cover the deletions up to this offset, back to the previous question.
    pub upto: u64,
    pub is_evicting: bool,
    evicted: u64,
    /// `None` outside a Cluster.
    slots: Option<OwnSlots>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct OwnSlots {
    served: Vec<SlotRange>,
    migrating: Vec<u16>,
}

impl Causes {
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
        let evicted = number("evicted_keys");
        *self = Self {
            upto: number("master_repl_offset"),
            is_evicting: evicted > self.evicted,
            evicted,
            slots: text(1).map(OwnSlots::parse),
        };
        Ok(())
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
