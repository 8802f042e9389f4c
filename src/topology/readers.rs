//! Which copies of a shard may serve reads.

use std::sync::Arc;
use std::time::Duration;

use super::election::{Seat, is_outranked};
use super::member::{Health, Member};
use super::report::Link;
use super::{LinkProgress, Node, Tick};
use crate::config::{Mode, ReadFrom, Settings};

/// How a deployment gets this proxy's writes.
#[derive(Clone, Copy)]
pub enum Feed {
    Direct,
    /// Through the journal. `None` until the link has reported.
    Link(Option<LinkProgress>),
    /// Through the journal, but it may have lost what was delivered, or never been synced.
    Unproven,
}

/// How current one copy is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standing {
    pub caught_up: Tick,
    /// Behind its own master.
    pub lag: Option<Duration>,
    /// Why it is passed over.
    pub unfit: Option<String>,
}

impl Standing {
    fn unfit(reason: &str) -> Standing {
        Standing {
            unfit: Some(reason.into()),
            ..Standing::default()
        }
    }

    pub fn of(member: &Member, seat: &Seat<'_>, feed: Feed, max_lag: Duration) -> Standing {
        let (replication, seen) = match (&member.health, &member.replication, member.asked_at) {
            (Health::Up, Some(replication), Some(seen)) => (replication, seen),
            (Health::Down(reason), ..) => return Standing::unfit(reason),
            _ => return Standing::unfit("it has not answered yet"),
        };
        let (delivered, link_lag) = match feed {
            Feed::Direct => (Tick::MAX, Some(Duration::ZERO)),
            Feed::Unproven => return Standing::unfit("its DC is not known to have all the data"),
            Feed::Link(link) => (link.map_or(0, |l| l.delivered), link.map(|l| l.lag)),
        };
        let Some(leader) = seat.leader else {
            return Standing::unfit("there is no master to compare it with");
        };
        let (caught_up, lag) = match replication.link() {
            None if leader.node == member.node => (delivered, None),
            None => return Standing::unfit("it is a master, but not the primary"),
            // Unlike its master it sends no ASK, so it would report a moved key as missing.
            Some(_) if is_resharding(leader, max_lag) => {
                return Standing::unfit("its master is moving slots");
            }
            Some(Link::Up) => match leader.history.progress(&replication.position, seen) {
                Some(progress) => (progress.caught_up, Some(progress.lag)),
                None => return Standing::unfit("it has not caught up with the primary"),
            },
            Some(_) => return Standing::unfit("its link to its master is down"),
        };
        let behind = link_lag.is_none_or(|link_lag| link_lag + lag.unwrap_or_default() > max_lag);
        let doubted = member.suspected_at.is_some() && caught_up != Tick::MAX;
        Standing {
            caught_up: if doubted { 0 } else { caught_up },
            lag,
            unfit: behind.then(|| "it is more than max_lag behind".into()),
        }
    }
}

/// Whether the master has moved a slot so lately that its replicas may not show the result, or
/// that the next is likely to follow.
pub fn is_resharding(master: &Member, max_lag: Duration) -> bool {
    const GOSSIP: Duration = Duration::from_secs(3);
    (master.resharded_at.zip(master.asked_at))
        .is_some_and(|(at, now)| now.saturating_duration_since(at) < GOSSIP + max_lag)
}

/// Applies `read.from` to the copies that are fit. None means the write primary.
pub fn readers(mut fit: Vec<&Member>, feed: Feed, settings: &Settings) -> Vec<Arc<Node>> {
    let is_local = |member: &Member| member.node.dc == settings.local_dc;
    match (settings.read.from, settings.mode) {
        (ReadFrom::Primary, _) => fit.clear(),
        (ReadFrom::Local, Mode::Split) => fit.retain(|m| m.is_replica() && is_local(m)),
        (ReadFrom::Local, Mode::DualWrite) => fit.retain(|member| member.is_master()),
        (ReadFrom::Replica, _) => {
            prefer(&mut fit, Member::is_replica);
            prefer(&mut fit, is_local);
        }
        (ReadFrom::Nearest, _) => {
            let best = fit.iter().filter_map(|member| member.round_trip).min();
            // Copies that are about as near share the load, and jitter does not move it around.
            let limit = best.map(|best| best + (best / 4).max(Duration::from_millis(1)));
            fit.retain(|member| member.round_trip.is_some() && member.round_trip <= limit);
        }
        (ReadFrom::Any, _) => {}
    }
    if matches!((feed, &fit[..]), (Feed::Direct, [only]) if only.is_master()) {
        fit.clear();
    }
    nodes(&fit)
}

/// The copies to read when the write primary cannot be reached: local ones if there are any.
pub fn fallbacks(seat: &Seat<'_>, feed: Feed, settings: &Settings) -> Vec<Arc<Node>> {
    if settings.read.from == ReadFrom::Primary || matches!(feed, Feed::Unproven) {
        return Vec::new();
    }
    // A master that is refused writes still has the latest ones.
    if let Some(leader) = seat.leader.filter(|leader| leader.is_master())
        && (seat.primary.is_err() || matches!(feed, Feed::Link(_)))
    {
        return nodes(&[leader]);
    }
    let epoch = seat.members.iter().filter_map(|m| m.epoch.as_ref()).max();
    let epoch = epoch.filter(|_| settings.mode == Mode::Split);
    let mut copies = seat.members.clone();
    copies.retain(|member| {
        let has_data = match member.replication.as_ref().and_then(|r| r.link()) {
            Some(link) => link != Link::DownAndEmpty,
            None => seat.leader.is_none(),
        };
        member.is_up() && has_data && !is_outranked(member, epoch, &seat.members)
    });
    prefer(&mut copies, |member| member.node.dc == settings.local_dc);
    nodes(&copies)
}

/// Keeps only those that pass, unless none does.
fn prefer(members: &mut Vec<&Member>, passes: impl Fn(&Member) -> bool) {
    if members.iter().any(|member| passes(member)) {
        members.retain(|member| passes(member));
    }
}

pub fn nodes(members: &[&Member]) -> Vec<Arc<Node>> {
    members.iter().map(|member| member.node.clone()).collect()
}
