//! What each probe asks next, and when.

use std::time::{Duration, Instant};

use super::authority::{has_fallback, reads_markers};
use super::data_loss::Data;
use super::decision::Decision;
use super::group::Kind;
use super::markers::{self, EPOCH_KEY, Presence};
use super::member::Member;
use super::readers::is_resharding;
use super::state::State;
use super::{Node, Tick};
use crate::backend::Patience;
use crate::config::{Mode, ReadFrom};
use crate::resp::Requests;

const CATALOG_LIFE: Duration = Duration::from_secs(60);
const VIEW_LIFE: Duration = Duration::from_secs(5);
/// Sentinels announce their changes, so polling them is only a backstop.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(1);
/// While a switchover holds writes back, and while a shard waits for its next primary.
const HOLD_INTERVAL: Duration = Duration::from_millis(10);
const FAILOVER_INTERVAL: Duration = Duration::from_millis(40);
/// With more servers than this the interval grows, so that a large Cluster costs no more to watch.
const UNCROWDED: f64 = 6.0;

pub struct Orders {
    pub patience: Patience,
    /// For a sentinel, the name of the master to ask about. The rest is for servers.
    pub master_name: Option<String>,
    /// What the node's deployment is known to have, if it is not simply every write so far.
    pub delivered: Option<Tick>,
    pub name: String,
    /// Read the markers, with the `intact` key of this DC.
    pub markers_for: Option<String>,
    /// Markers to write.
    pub repairs: Requests,
    pub view: bool,
    pub catalog: bool,
}

/// `None` for a node that has been retired.
pub fn orders(
    state: &State,
    decision: &Decision,
    node: &Node,
    proxy_id: Option<u64>,
    now: Instant,
) -> Option<Orders> {
    let (name, group, member) = state.find(node)?;
    let settings = &state.settings;
    let is_sentinel = group.is_sentinel(node);
    let is_keeper = decision.keepers.contains(&node.id);
    let is_written = settings.mode == Mode::Split || name == decision.course.write_dc;
    let presence = proxy_id.map(|id| Presence {
        id,
        dc: settings.local_dc.clone(),
        primary_dc: settings.primary_dc.clone(),
        held: decision.course.held,
    });
    let has_markers = reads_markers(settings, group) && (is_keeper || group.kind != Kind::Cluster);
    let view_is_stale = member.view.as_ref().is_none_or(|(taken_at, _)| {
        now - *taken_at > VIEW_LIFE || Some(*taken_at) <= group.views_doubted_at
    });
    // Moving a key is a write, and replicas must be passed over as soon as that begins.
    let may_reshard = member.is_master()
        && settings.read.from != ReadFrom::Primary
        && (member.is_active || is_resharding(member, settings.read.max_lag));
    let catalog_is_stale = state.catalog.as_ref().is_none_or(|known| {
        let same_source = (member.identity.as_ref()).is_some_and(|i| i.run_id == known.source);
        is_written && is_keeper && (!same_source || now - known.fetched_at > CATALOG_LIFE)
    });
    Some(Orders {
        patience: super::patience(settings),
        master_name: group.master_name().filter(|_| is_sentinel).map(Into::into),
        delivered: (!is_written).then(|| state.links.get(name).map_or(0, |link| link.delivered)),
        name: presence.map(|p| p.to_string()).unwrap_or_default(),
        markers_for: has_markers.then(|| state.authority.home.clone()),
        repairs: match is_keeper && proxy_id.is_some() {
            true => repairs(state, name, member),
            false => Requests::new(),
        },
        view: group.kind == Kind::Cluster && (view_is_stale || may_reshard || !member.is_up()),
        catalog: catalog_is_stale,
    })
}

/// Puts back the markers that a flush took, and spreads them to the DCs that missed them.
fn repairs(state: &State, dc: &str, keeper: &Member) -> Requests {
    let (authority, mut requests) = (&state.authority, Requests::new());
    let Some(stored) = keeper.markers.as_ref().filter(|m| !m.unreadable) else {
        return requests;
    };
    if let Some(epoch) = &authority.epoch {
        let value = epoch.to_string();
        match (&stored.epoch, state.settings.mode) {
            (None, _) => requests.push_args(&["SET", EPOCH_KEY, &value, "NX"]),
            (Some(older), Mode::DualWrite) if older < epoch => {
                requests.push_args(&["SET", EPOCH_KEY, &value]);
            }
            _ => {}
        }
    }
    let due = match dc == authority.home {
        true => Data::Unmarked,
        false => Data::Intact,
    };
    let is_missing = stored.home == authority.home && !stored.intact;
    if has_fallback(&state.settings) && is_missing && authority.loss.verdict == due {
        let key = markers::intact_key(&authority.home);
        requests.push_args(&["SET", &key, markers::VERSION]);
    }
    requests
}

/// How long a node that is up is left alone.
pub fn interval(state: &State, decision: &Decision, node: &Node) -> Duration {
    let usual = if state.groups.values().any(|group| group.is_sentinel(node)) {
        SENTINEL_INTERVAL
    } else {
        let servers: usize = state.groups.values().map(|g| g.servers.len()).sum();
        let crowding = (servers as f64 / UNCROWDED).max(1.0);
        state.settings.timeouts.probe_interval.mul_f64(crowding)
    };
    if decision.course.pause.is_some() {
        usual.min(HOLD_INTERVAL)
    } else if decision.awaited.contains(&node.id) {
        usual.min(FAILOVER_INTERVAL)
    } else {
        usual
    }
}
