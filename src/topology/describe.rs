//! A decision in words: the status and its problems.

use std::collections::BTreeSet;
use std::sync::Arc;

use tracing::{info, warn};

use super::authority::{Authority, Site, Sites};
use super::data_loss::Data;
use super::decision::Decision;
use super::group::{Kind, UNPLACED};
use super::member::{Health, Member};
use super::report::Link;
use super::{Node, NodeStatus, Role, Status};
use crate::config::{Mode, Settings};

pub fn describe(
    settings: &Settings,
    sites: &Sites<'_>,
    authority: &Authority,
    decision: &Decision,
) -> Status {
    let routes = &decision.routes;
    let mut nodes = Vec::new();
    let mut problems = Vec::new();
    for site in sites.values() {
        for member in site.group.members() {
            let is_sentinel = site.group.is_sentinel(&member.node);
            let in_seat = |members: &[&Member]| members.iter().any(|m| m.node == member.node);
            let shard = site.seats.iter().position(|seat| in_seat(&seat.members));
            if !is_alias(site, member) {
                nodes.push(node_status(member, is_sentinel, shard, decision));
                problems.extend(node_problem(settings, site, member, shard));
            }
        }
        let unavailable = site.seats.iter().filter_map(|s| s.primary.as_ref().err());
        let starting = site.group.members().any(Member::is_unasked);
        problems.extend(unavailable.filter(|_| !starting).map(|u| u.message.clone()));
    }
    problems.extend(course_problem(authority, decision));
    // A lost master is reported by its shard.
    let all = problems.clone();
    problems.retain(|p| {
        !all.iter()
            .any(|o| o.len() > p.len() && o.ends_with(p.as_str()))
    });
    problems.dedup();

    let primaries = routes.write.shards.iter().flat_map(|shard| &shard.primary);
    let write_dcs: BTreeSet<&String> = primaries.map(|node| &node.dc).collect();
    let writable = routes.write.shards.iter().all(|s| s.primary.is_ok());
    let same = routes.read == routes.write;
    Status {
        write_dc: (write_dcs.first().filter(|_| write_dcs.len() == 1)).map(|dc| dc.to_string()),
        writable,
        readable: writable
            || (routes.catalog.is_some()
                && routes.read.shards.iter().all(|shard| {
                    let has_copy = !shard.readers.is_empty() || !shard.fallbacks.is_empty();
                    has_copy || (same && shard.primary.is_ok())
                })),
        fallback: decision.course.fallback,
        epoch: authority.epoch.as_ref().map_or(0, |epoch| epoch.number),
        nodes,
        problems,
    }
}

/// Whether this is a Cluster seed that is also known under the address that it announces.
fn is_alias(site: &Site<'_>, member: &Member) -> bool {
    let myself = member.view.as_ref().and_then(|(_, view)| view.myself());
    let announced = myself.and_then(|entry| site.group.server_of(entry));
    announced.is_some_and(|announced| announced.node != member.node)
}

fn node_status(
    member: &Member,
    is_sentinel: bool,
    shard: Option<usize>,
    decision: &Decision,
) -> NodeStatus {
    let (routes, node) = (&decision.routes, &*member.node);
    let is_node = |other: &Arc<Node>| **other == *node;
    let takes_writes = (routes.write.shards.iter().flat_map(|s| &s.primary)).any(is_node);
    let writes_served = routes.write.shards.iter().all(|s| s.primary.is_ok());
    let serves_reads = routes.read.shards.iter().any(|shard| {
        if !shard.readers.is_empty() {
            shard.readers.iter().any(is_node)
        } else if routes.read == routes.write {
            (shard.primary.as_ref()).map_or_else(|_| shard.fallbacks.iter().any(is_node), is_node)
        } else {
            takes_writes || (!writes_served && shard.fallbacks.iter().any(is_node))
        }
    });
    let standing = decision.standings.get(&node.id);
    let is_read_from = (routes.read.shards.iter().flat_map(|s| &s.nodes)).any(is_node);
    NodeStatus {
        address: node.address().clone(),
        dc: node.dc.clone(),
        role: match &member.replication {
            _ if is_sentinel => Role::Sentinel,
            Some(replication) if replication.is_master() => Role::Master,
            Some(_) => Role::Replica,
            None => Role::Unknown,
        },
        up: member.is_up(),
        shard,
        takes_writes,
        serves_reads,
        lag_seconds: standing.and_then(|s| s.lag).map(|lag| lag.as_secs_f64()),
        round_trip_seconds: member.round_trip.map(|time| time.as_secs_f64()),
        version: member.identity.as_ref().map(|i| i.version.clone()),
        note: match &member.health {
            Health::Down(reason) => Some(reason.clone()),
            _ => standing
                .filter(|_| is_read_from)
                .and_then(|s| s.unfit.clone()),
        },
    }
}

fn node_problem(
    settings: &Settings,
    site: &Site<'_>,
    member: &Member,
    shard: Option<usize>,
) -> Option<String> {
    let node = &member.node;
    if !member.is_up() {
        return member.trouble().filter(|_| !member.is_unasked());
    }
    let primary = shard.and_then(|shard| site.seats[shard].primary.as_ref().ok());
    let link = member.replication.as_ref().and_then(|r| r.link());
    if let Some(complaint) = &member.complaint {
        Some(format!("{node} {complaint}"))
    } else if member.markers.as_ref().is_some_and(|m| m.unreadable) {
        Some(format!(
            "{node} has an epoch from a newer Twinspan; upgrade"
        ))
    } else if node.dc == UNPLACED {
        let address = node.address();
        Some(format!(
            "{address} is in no DC; add it to a DC's `networks`"
        ))
    } else if member.is_master() && primary.is_some_and(|primary| primary.node != *node) {
        let advice = match (settings.mode, site.group.kind) {
            (Mode::Split, Kind::Listed) => format!("; run `twinspan rejoin {}`", node.dc),
            _ => String::new(),
        };
        Some(format!("{node} is a master, but not the primary{advice}"))
    } else if link.is_some_and(|link| link != Link::Up) {
        Some(format!("{node} is cut off from its master"))
    } else {
        None
    }
}

fn course_problem(authority: &Authority, decision: &Decision) -> Option<String> {
    let (home, current) = (&authority.home, &decision.course.write_dc);
    if authority.loss.verdict == Data::Lost {
        let source = if current == home { "<dc>" } else { current };
        Some(format!(
            "DC {home} came back empty, and takes no writes until `twinspan sync --from {source} --to {home}` has run"
        ))
    } else if decision.course.fallback {
        Some(format!(
            "falling back to DC {current} until DC {home} is up and has caught up"
        ))
    } else {
        None
    }
}

/// One line for each problem that came or went, and for each new primary.
pub fn log_changes(before: &Status, after: &Status) {
    let only_in = |a: &Status, b: &Status| -> Vec<String> {
        let problems = a.problems.iter().filter(|p| !b.problems.contains(p));
        problems.cloned().collect()
    };
    for problem in only_in(before, after) {
        info!("no longer: {problem}");
    }
    for problem in only_in(after, before) {
        warn!("{problem}");
    }
    for node in after.nodes.iter().filter(|node| node.takes_writes) {
        let was_primary = |old: &NodeStatus| old.takes_writes && old.address == node.address;
        if !before.nodes.iter().any(was_primary) {
            info!("writes go to {} in DC {}", node.address, node.dc);
        }
    }
}
