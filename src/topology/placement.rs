//! Whether a deployment that spans several DCs would outlive the loss of each.

use std::time::Instant;

use super::election::Seat;
use super::group::{Group, Kind, UNPLACED};
use super::member::Member;
use super::state::State;
use crate::config::Mode;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub dc: String,
    /// Whether its loss leaves a copy of every shard, and enough voters to promote one.
    pub survives: bool,
    /// Completes "Losing DC x ...".
    pub detail: String,
}

pub fn judge(state: &State, now: Instant) -> Vec<Verdict> {
    let settings = &state.settings;
    if settings.mode != Mode::Split || settings.datacenters.len() < 2 {
        return Vec::new();
    }
    let group = &state.groups[&settings.local_dc];
    let seats = group.seats(settings, now);
    let dcs = settings.datacenters.keys();
    dcs.map(|dc| verdict(dc, group, &seats)).collect()
}

fn verdict(dc: &str, group: &Group, seats: &[Seat<'_>]) -> Verdict {
    // A node of unknown place might be in any DC, so it is never counted on.
    let remains = |m: &Member| m.is_up() && m.node.dc != dc && m.node.dc != UNPLACED;
    let mut faults = Vec::new();

    let bare = |seat: &&Seat<'_>| !seat.members.iter().any(|member| remains(member));
    match (seats.iter().filter(bare).count(), seats.len()) {
        (0, _) => {}
        (_, 1) => faults.push("no copy of the data".to_string()),
        (bare, all) => faults.push(format!("no copy of {bare} of the {all} shards")),
    }

    let vote = match group.kind {
        Kind::Listed => None,
        Kind::Cluster => {
            let masters: Vec<&Member> = seats.iter().filter_map(|seat| seat.leader).collect();
            let left = masters.iter().filter(|master| remains(master)).count();
            Some(("masters", left, masters.len(), masters.len() / 2 + 1))
        }
        Kind::Sentinel => {
            let opinions = || group.sentinels.values().filter_map(|s| s.opinion.as_ref());
            let all = opinions().map(|o| o.sentinels).max().unwrap_or(0);
            let all = all.max(group.sentinels.len());
            let quorum = opinions().map(|o| o.quorum).max().unwrap_or(0);
            let left = group.sentinels.values().filter(|s| remains(s)).count();
            Some(("sentinels", left, all, quorum.max(all / 2 + 1)))
        }
    };
    if let Some((voters, left, all, needed)) = vote
        && left < needed
    {
        faults.push(format!(
            "{left} of {all} {voters}, where a failover needs {needed}"
        ));
    }

    let detail = match vote {
        _ if !faults.is_empty() => format!("leaves {}", faults.join(", and ")),
        Some((voters, left, all, _)) => {
            format!("leaves a copy of all data and {left} of {all} {voters}")
        }
        None => "leaves a copy of all data, which `twinspan switchover` can promote".into(),
    };
    Verdict {
        dc: dc.into(),
        survives: faults.is_empty(),
        detail,
    }
}
