//! From what is known to routes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use super::authority::{Site, Sites, reads_markers};
use super::data_loss::Data;
use super::describe::describe;
use super::election::Seat;
use super::group::Kind;
use super::readers::{self, Feed, Standing};
use super::state::{Audit, State};
use super::steering::Course;
use super::{Deployment, Routes, Shard, Status, Tick, Unavailable};
use crate::config::{Mode, ReadFrom, Settings};

pub struct Decision {
    /// With version 0.
    pub routes: Routes,
    pub course: Course,
    pub status: Status,
    /// For each server that is in a shard, by node id.
    pub standings: BTreeMap<u32, Standing>,
    /// The ids of the nodes whose next answer writes are waiting for.
    pub awaited: BTreeSet<u32>,
    /// The ids of the primaries that have the markers.
    pub keepers: BTreeSet<u32>,
    /// Whether the markers that matter have been read, or cannot be.
    pub has_read_markers: bool,
}

pub fn decide(state: &mut State, tick: Tick, now: Instant) -> Decision {
    let settings = &*state.settings;
    let sites: Sites<'_> = (state.groups.iter())
        .map(|(name, group)| {
            let seats = group.seats(settings, now);
            (name.as_str(), Site { group, seats })
        })
        .collect();
    let local = settings.local_dc.as_str();
    let (course, writer) = match settings.mode {
        Mode::Split => {
            let course = state.authority.in_split(settings, &sites[local]);
            (course, local.to_string())
        }
        Mode::DualWrite => {
            let authority = &mut state.authority;
            let course = authority.in_dual_write(settings, &sites, &state.links, (tick, now));
            let writer = course.write_dc.clone();
            (course, writer)
        }
    };
    let home = &state.authority.home;
    let is_empty = state.authority.loss.verdict == Data::Lost;
    let avoid_local = home == local && (course.fallback || is_empty);
    let reader = match settings.read.from == ReadFrom::Primary || avoid_local {
        true => writer.as_str(),
        false => local,
    };

    let mut standings = BTreeMap::new();
    let mut deployments = BTreeMap::new();
    for (&name, site) in &sites {
        let is_proven = |audit: Audit| {
            let mut leaders = site.seats.iter().filter_map(|seat| seat.leader);
            audit.complete && leaders.all(|leader| audit.covers(leader))
        };
        let feed = if name == writer {
            Feed::Direct
        } else if name == local && !state.audit.is_some_and(is_proven) {
            Feed::Unproven
        } else {
            Feed::Link(state.links.get(name).copied())
        };
        let deployment = Arc::new(deployment(site, feed, settings, &mut standings));
        let dcs = site.group.dcs.keys();
        deployments.extend(dcs.map(|dc| (dc.clone(), deployment.clone())));
    }

    let refusal = if state.catalog.is_none() && deployments[&writer].primaries().is_ok() {
        let message = format!("DC {} has not answered COMMAND", course.write_dc);
        Some(Unavailable::for_now(message))
    } else if is_empty && *home == writer && course.pause.is_none() {
        let message = format!("DC {home} came back empty, and no other DC is up");
        Some(Unavailable::until_further_notice(message))
    } else {
        course.pause.clone().map(Unavailable::for_now)
    };
    let write = withhold(&deployments[&writer], refusal.as_ref());
    let read = if reader == writer {
        write.clone()
    } else if refusal.is_some() || sites[writer.as_str()].seats.iter().any(Seat::is_paused) {
        without_fallbacks(&deployments[reader])
    } else {
        deployments[reader].clone()
    };

    let mut decision = Decision {
        routes: Routes {
            version: 0,
            catalog: state.catalog.as_ref().map(|known| known.catalog.clone()),
            write,
            read,
            write_dc: course.write_dc.clone(),
            deployments,
        },
        course,
        status: Status::default(),
        standings,
        awaited: awaited(&sites),
        keepers: (sites.values().filter_map(Site::keeper))
            .map(|keeper| keeper.node.id)
            .collect(),
        has_read_markers: (sites.values())
            .all(|site| !reads_markers(settings, site.group) || site.has_spoken()),
    };
    decision.status = describe(settings, &sites, &state.authority, &decision);

    let leaders: Vec<_> = (sites.values().map(|site| &site.seats[0]))
        .map(|seat| {
            let leader = seat.leader.map(|leader| leader.node.address().clone());
            (leader, seat.primary.is_ok())
        })
        .collect();
    for (group, (leader, serving)) in state.groups.values_mut().zip(leaders) {
        // The last leader is remembered through a time without one.
        group.leader = leader.or(group.leader.take());
        group.was_serving = serving;
    }
    decision
}

fn deployment(
    site: &Site<'_>,
    feed: Feed,
    settings: &Settings,
    standings: &mut BTreeMap<u32, Standing>,
) -> Deployment {
    let shard = |seat: &Seat<'_>| {
        let mut fit = Vec::new();
        for &member in &seat.members {
            let standing = Standing::of(member, seat, feed, settings.read.max_lag);
            fit.extend(standing.unfit.is_none().then_some(member));
            standings.insert(member.node.id, standing);
        }
        Shard {
            primary: seat.primary.clone().map(|primary| primary.node.clone()),
            readers: readers::readers(fit, feed, settings),
            fallbacks: match (feed, seat.is_paused()) {
                (Feed::Direct, true) => Vec::new(),
                _ => readers::fallbacks(seat, feed, settings),
            },
            nodes: readers::nodes(&seat.members),
        }
    };
    let layout = site.group.layout.as_ref();
    Deployment {
        shards: site.seats.iter().map(shard).collect(),
        is_cluster: site.group.kind == Kind::Cluster,
        slots: layout.map(|l| l.slots.clone()).unwrap_or_default(),
    }
}

/// The deployment with its primaries taken away. Reads that need one of them must wait too.
fn withhold(deployment: &Arc<Deployment>, refusal: Option<&Unavailable>) -> Arc<Deployment> {
    let Some(refusal) = refusal else {
        return deployment.clone();
    };
    let mut withheld = Deployment::clone(deployment);
    for shard in &mut withheld.shards {
        if std::mem::replace(&mut shard.primary, Err(refusal.clone())).is_ok() {
            shard.fallbacks.clear();
        }
    }
    Arc::new(withheld)
}

fn without_fallbacks(deployment: &Deployment) -> Arc<Deployment> {
    let mut deployment = deployment.clone();
    (deployment.shards.iter_mut()).for_each(|shard| shard.fallbacks.clear());
    Arc::new(deployment)
}

fn awaited(sites: &Sites<'_>) -> BTreeSet<u32> {
    let mut awaited = BTreeSet::new();
    for site in sites.values() {
        for seat in &site.seats {
            if matches!(seat.primary, Err(Unavailable { wait: true, .. })) {
                let sentinels = site.group.sentinels.values();
                let members = seat.members.iter().copied().chain(sentinels);
                awaited.extend(members.map(|member| member.node.id));
            }
        }
    }
    awaited
}
