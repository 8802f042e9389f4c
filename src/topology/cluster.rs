//! A Cluster's shards and slots, pieced together from its nodes' `CLUSTER NODES` replies.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::config::Address;
use crate::resp::SLOTS;

/// One line of `CLUSTER NODES`.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub id: String,
    pub address: Address,
    /// The same node by its announced host name.
    pub named: Option<Address>,
    is_myself: bool,
    master_id: Option<String>,
    epoch: u64,
    slots: Vec<RangeInclusive<u16>>,
    /// A slot is on its way in or out. Only a node's own line tells.
    is_migrating: bool,
    /// The slots on their way out, each with the id of the node that takes it.
    exports: Vec<(u16, String)>,
}

/// The Cluster as one node sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct View(Vec<Entry>);

impl View {
    /// `asked` is where the reply came from: a node that has met no other knows no address.
    pub fn parse(text: &str, asked: &Address) -> View {
        View(text.lines().filter_map(|l| parse_line(l, asked)).collect())
    }

    pub fn myself(&self) -> Option<&Entry> {
        self.0.iter().find(|entry| entry.is_myself)
    }

    /// The node that this one is moving `slot` to.
    pub fn importer_of(&self, slot: u16) -> Option<&Entry> {
        let (_, id) = self.myself()?.exports.iter().find(|(s, _)| *s == slot)?;
        self.0.iter().find(|entry| entry.id == *id)
    }

    /// Whether the node is moving a slot, or has moved one since its `earlier` view.
    pub fn shows_resharding(&self, earlier: Option<&View>) -> bool {
        let before = earlier.and_then(View::myself);
        let before = before.filter(|before| before.master_id.is_none());
        self.myself().is_some_and(|now| {
            now.is_migrating || before.is_some_and(|before| before.slots != now.slots)
        })
    }

    /// A node that is new or was reset knows no slots, and has no say.
    fn knows_slots(&self) -> bool {
        self.0.iter().any(|entry| !entry.slots.is_empty())
    }
}

fn parse_line(line: &str, asked: &Address) -> Option<Entry> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let [id, endpoint, flags, master_id, _, _, epoch, _, slots @ ..] = &fields[..] else {
        return None;
    };
    let has_flag = |flag| flags.split(',').any(|f| f == flag);
    if has_flag("handshake") || has_flag("noaddr") {
        return None;
    }
    let (host, port) = endpoint.split('@').next()?.rsplit_once(':')?;
    let port = port.parse().ok()?;
    let name = endpoint.split(',').nth(1).filter(|name| !name.is_empty());
    Some(Entry {
        id: id.to_string(),
        address: match host {
            "" if has_flag("myself") => asked.clone(),
            "" => return None,
            _ => Address::tcp(host, port),
        },
        named: name.map(|name| Address::tcp(name, port)),
        is_myself: has_flag("myself"),
        master_id: (*master_id != "-").then(|| master_id.to_string()),
        epoch: epoch.parse().ok()?,
        slots: slots.iter().filter_map(|text| parse_slots(text)).collect(),
        is_migrating: slots.iter().any(|text| text.starts_with('[')),
        exports: slots.iter().filter_map(|text| parse_export(text)).collect(),
    })
}

/// `[5->-id]`.
fn parse_export(text: &str) -> Option<(u16, String)> {
    let (slot, id) = text
        .strip_prefix('[')?
        .strip_suffix(']')?
        .split_once("->-")?;
    Some((slot.parse().ok()?, id.to_owned()))
}

/// `5` or `0-99`. A migration's `[5->-id]` is no claim and does not parse.
fn parse_slots(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.parse().ok()?..=last.parse().ok()?;
    (usize::from(*range.end()) < SLOTS && !range.is_empty()).then_some(range)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub nodes: Vec<Entry>,
    /// In the order of their first slots.
    pub shards: Vec<ShardLayout>,
    /// For each slot, an index into `shards`.
    pub slots: Arc<[u16]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ShardLayout {
    pub first_slot: u16,
    /// `None` for the slots that nobody claims.
    pub master: Option<Entry>,
    pub replicas: Vec<Entry>,
}

impl Layout {
    /// Merges the views of the reachable nodes, given oldest first. A node's word about itself
    /// beats gossip, and of two claims to a slot the higher epoch wins, as in Redis.
    pub fn merge(views: &[&View]) -> Option<Layout> {
        let views: Vec<&View> = views.iter().copied().filter(|v| v.knows_slots()).collect();
        let newest = *views.last()?;

        let mut best: BTreeMap<&str, &Entry> = BTreeMap::new();
        for entry in views.iter().flat_map(|view| &view.0) {
            let known = best.entry(&entry.id).or_insert(entry);
            if (entry.is_myself, entry.epoch) >= (known.is_myself, known.epoch) {
                *known = entry;
            }
        }
        let mut claims: Vec<&Entry> = best.values().copied().collect();
        claims.sort_by_key(|entry| (entry.epoch, entry.is_myself));

        // Two nodes are asked at different times, so a slot on the move may be claimed by neither.
        // The newest view goes underneath to fill such gaps.
        let mut owners: Vec<Option<&str>> = vec![None; SLOTS];
        for entry in newest.0.iter().chain(claims) {
            for range in &entry.slots {
                owners[usize::from(*range.start())..=usize::from(*range.end())]
                    .fill(Some(&entry.id));
            }
        }

        let mut shards: Vec<ShardLayout> = Vec::new();
        let mut slots = Vec::with_capacity(SLOTS);
        for run in owners.chunk_by(|a, b| a == b) {
            let is_owner = |shard: &ShardLayout| shard.master.as_ref().map(|m| &*m.id) == run[0];
            let index = shards.iter().position(is_owner).unwrap_or_else(|| {
                shards.push(ShardLayout::of(run[0], slots.len() as u16, &best));
                shards.len() - 1
            });
            slots.resize(slots.len() + run.len(), index as u16);
        }
        Some(Layout {
            nodes: best.into_values().cloned().collect(),
            shards,
            slots: slots.into(),
        })
    }
}

impl ShardLayout {
    fn of(owner: Option<&str>, first_slot: u16, nodes: &BTreeMap<&str, &Entry>) -> ShardLayout {
        let follows = |entry: &&Entry| owner.is_some() && entry.master_id.as_deref() == owner;
        ShardLayout {
            first_slot,
            master: owner.map(|id| nodes[id].clone()),
            replicas: nodes.values().copied().filter(follows).cloned().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lines of `<port> <master's port or -> <epoch> <slots>`; the first is the node itself.
    fn view(lines: &[&str]) -> View {
        let mut text = String::new();
        for (index, line) in lines.iter().enumerate() {
            let words: Vec<&str> = line.splitn(4, ' ').collect();
            let (port, master, epoch) = (words[0], words[1], words[2]);
            let flags = if index == 0 { "myself,x" } else { "x" };
            let slots = words.get(3).unwrap_or(&"");
            text += &format!("{port} 10.0.0.1:{port}@1 {flags} {master} 0 0 {epoch} up {slots}\n");
        }
        View::parse(&text, &Address::tcp("seed", 1))
    }

    fn owner(layout: &Layout, slot: usize) -> Option<&str> {
        let shard = &layout.shards[usize::from(layout.slots[slot])];
        shard.master.as_ref().map(|master| &*master.id)
    }

    #[test]
    fn real_lines_are_read() {
        let text = "\
            a1 :7000@17000 myself,master - 0 0 1 connected 0-5 9 [9->-b2]\n\
            b2 ::1:7001@17001,redis-1.example,shard-id=5 slave a1 0 17 1 connected\n\
            c3 :0@0 master,fail,noaddr - 0 0 2 disconnected\n";
        let View(entries) = View::parse(text, &Address::tcp("seed", 7000));
        assert_eq!(entries.len(), 2);
        assert_eq!(entries[0].address.to_string(), "seed:7000");
        assert_eq!(entries[0].slots, [0..=5, 9..=9]);
        assert_eq!(entries[0].exports, [(9, "b2".to_owned())]);
        assert_eq!(entries[1].address.to_string(), "[::1]:7001");
        assert_eq!(
            entries[1].named,
            Some(Address::tcp("redis-1.example", 7001))
        );
    }

    #[test]
    fn a_returning_master_loses_to_its_promoted_replica() {
        let promoted = view(&["2 - 5 0-16383", "1 - 1"]);
        let stale = view(&["1 - 1 0-16383", "2 1 1"]);
        let layout = Layout::merge(&[&promoted, &stale]).unwrap();
        assert_eq!(layout.shards.len(), 1);
        assert_eq!(owner(&layout, 77), Some("2"));
    }

    #[test]
    fn a_slot_that_just_moved_always_has_an_owner() {
        let target_before = view(&["2 - 2 100-16383", "1 - 1 0-99"]);
        let source_after = view(&["1 - 1 0-98", "2 - 3 99-16383"]);
        let layout = Layout::merge(&[&target_before, &source_after]).unwrap();
        assert_eq!(owner(&layout, 98), Some("1"));
        assert_eq!(owner(&layout, 99), Some("2"));
    }

    #[test]
    fn unclaimed_slots_form_a_shard_without_a_master() {
        let layout = Layout::merge(&[&view(&["1 - 1 5-9", "2 1 1"])]).unwrap();
        assert_eq!(layout.shards.len(), 2);
        assert_eq!((owner(&layout, 4), owner(&layout, 10)), (None, None));
        assert_eq!(layout.shards[1].replicas.len(), 1);
    }

    #[test]
    fn a_node_that_was_reset_is_forgotten() {
        let (cluster, reset) = (view(&["1 - 1 0-16383"]), view(&["9 - 0"]));
        assert_eq!(Layout::merge(&[&cluster, &reset]).unwrap().nodes.len(), 1);
        assert_eq!(Layout::merge(&[&reset]), None);
    }
}
