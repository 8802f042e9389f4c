//! Which server of a shard takes its writes. Twinspan elects nobody: it works out whom the servers,
//! the sentinels or a switchover have chosen, and refuses to guess.

use std::time::{Duration, Instant};

use super::Unavailable;
use super::markers::Epoch;
use super::member::Member;
use crate::config::Address;

/// For how long after a master has stepped down its successor is expected.
const HANDOVER: Duration = Duration::from_secs(10);
/// For how long after a master is lost Sentinel or Cluster are expected to replace it. By default
/// they notice after 30 and 15 seconds.
const FAILOVER: Duration = Duration::from_secs(45);

/// A shard and who leads it.
pub struct Seat<'a> {
    pub members: Vec<&'a Member>,
    /// Whose data counts, even while it takes no writes. Lag is measured against it.
    pub leader: Option<&'a Member>,
    pub primary: Result<&'a Member, Unavailable>,
}

impl Seat<'_> {
    /// Whether writes are held up although the latest of them are not out of reach.
    pub fn is_paused(&self) -> bool {
        let reachable = |leader: &Member| leader.is_up() || leader.is_unasked();
        matches!(self.primary, Err(Unavailable { wait: true, .. }))
            && self.leader.is_none_or(reachable)
    }
}

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    /// The DCs that the deployment spans, for messages.
    pub place: &'a str,
    pub pinned_dc: Option<&'a str>,
    pub heed_epochs: bool,
    /// The leader of the last decision, and whether it was taking writes.
    pub leader: Option<&'a Address>,
    pub was_serving: bool,
    pub now: Instant,
}

impl Rules<'_> {
    fn is_incumbent(&self, member: &Member) -> bool {
        self.was_serving && self.leader == Some(member.node.address())
    }

    fn is_recent(&self, member: &Member, period: Duration) -> bool {
        self.now.saturating_duration_since(member.changed_at) < period
    }

    fn check_pin<'m>(&self, master: &'m Member) -> Result<&'m Member, Unavailable> {
        match self.pinned_dc {
            Some(dc) if dc != master.node.dc => Err(Unavailable::until_further_notice(format!(
                "primary_dc is {dc}, but the master is {}",
                master.node
            ))),
            _ => Ok(master),
        }
    }
}

fn unconfirmed(master: &Member) -> Unavailable {
    Unavailable::for_now(format!("checking that {} is the master", master.node))
}

/// For servers that are simply listed: the one that says it is master.
pub fn among_listed<'a>(members: Vec<&'a Member>, rules: Rules<'_>) -> Seat<'a> {
    let epochs = members.iter().filter_map(|member| member.epoch.as_ref());
    let epoch = epochs.max().filter(|_| rules.heed_epochs);
    let current = |member: &&Member| !is_outranked(member, epoch, &members);
    let previous = (members.iter().copied())
        .find(|member| Some(member.node.address()) == rules.leader)
        .filter(current);

    let mut masters: Vec<&Member> = members.iter().copied().filter(current).collect();
    masters.retain(|member| member.is_master());
    if let Some(dc) = rules.pinned_dc
        && masters.iter().any(|master| master.node.dc == dc)
    {
        masters.retain(|master| master.node.dc == dc);
    }

    let (leader, primary) = match masters[..] {
        [master] if master.is_confirmed_by(members.clone(), rules.is_incumbent(master)) => {
            (Some(master), rules.check_pin(master))
        }
        [master] => (previous, Err(unconfirmed(master))),
        [] => (previous, Err(no_master(&members, previous, epoch, rules))),
        // In a handover, the successor may be asked before the master that has just stepped down.
        [first, ..] if !claim_at_once(&masters) => (previous, Err(unconfirmed(first))),
        _ => {
            let names: Vec<String> = masters.iter().map(|m| m.node.to_string()).collect();
            let message = format!("several nodes claim to be master: {}", names.join(", "));
            (previous, Err(Unavailable::until_further_notice(message)))
        }
    };
    Seat {
        members,
        leader,
        primary,
    }
}

/// Whether each has repeated its claim since the last of them made its own.
fn claim_at_once(masters: &[&Member]) -> bool {
    let latest = masters.iter().map(|master| master.changed_at).max();
    masters.iter().all(|master| master.asked_at >= latest)
}

/// Whether a switchover has moved the primary away from `member`. The epoch replicates, so an old
/// master may have it too; outside the epoch's DC, a master counts only once that DC has none.
pub fn is_outranked(member: &Member, epoch: Option<&Epoch>, members: &[&Member]) -> bool {
    let Some(epoch) = epoch else { return false };
    let may_lead = |other: &&Member| other.node.dc == epoch.dc && !other.was_replica();
    // A replica may be asked later than its master, and so be the first to show an epoch.
    let shows_epoch =
        |other: &&Member| other.epoch.as_ref() == Some(epoch) && other.stream() == member.stream();
    !members.iter().any(shows_epoch)
        || (member.was_master() && member.node.dc != epoch.dc && members.iter().any(may_lead))
}

fn no_master(
    members: &[&Member],
    previous: Option<&Member>,
    epoch: Option<&Epoch>,
    rules: Rules<'_>,
) -> Unavailable {
    if let Some(member) = members.iter().find(|member| member.is_unasked()) {
        return Unavailable::for_now(member.trouble().unwrap_or_default());
    }
    let stepped_down = |member: &&&Member| {
        let handing_over = member.replication.as_ref().is_some_and(|r| r.handing_over);
        let led = rules.leader == Some(member.node.address());
        member.is_replica() && (handing_over || (led && rules.is_recent(member, HANDOVER)))
    };
    if let Some(member) = members.iter().find(stepped_down) {
        return Unavailable::for_now(format!("{} is handing over", member.node));
    }
    let stale = members.iter().find(|member| member.is_master());
    // A node shows an epoch that the rest, when last asked, knew nothing of.
    let shown_at = members.iter().filter_map(|member| member.epoch_at).max();
    let is_behind = |member: &&&Member| member.is_up() && member.asked_at < shown_at;
    if let Some(member) = members.iter().find(is_behind) {
        return unconfirmed(member);
    }
    let lost = previous.filter(|member| !member.is_up()).or_else(|| {
        let mut down = members.iter().copied().filter(|member| !member.is_up());
        down.find(|member| !member.was_replica())
    });
    Unavailable::until_further_notice(match (stale.zip(epoch), lost.and_then(Member::trouble)) {
        (Some((stale, epoch)), _) => format!(
            "a switchover made DC {} the primary, and it has no reachable master; {} is out of date",
            epoch.dc, stale.node
        ),
        (None, Some(trouble)) => format!("no master: {trouble}"),
        (None, None) => format!(
            "no node in DC {} is a master",
            rules.pinned_dc.unwrap_or(rules.place)
        ),
    })
}

/// For servers under Sentinel: the master of the newest opinion, once it confirms its role.
pub fn by_sentinels<'a>(
    members: Vec<&'a Member>,
    sentinels: &[&Member],
    rules: Rules<'_>,
) -> Seat<'a> {
    let find = |address: &Address| (members.iter().copied()).find(|m| m.node.address() == address);
    let opinions = (sentinels.iter()).filter_map(|s| Some((s.opinion.as_ref()?, s.is_up())));
    let named = opinions
        .max_by_key(|&(opinion, is_up)| (opinion.epoch, opinion.promoted.is_some(), is_up))
        .and_then(|(opinion, _)| {
            let promoted = opinion.promoted.as_ref().and_then(find);
            promoted.filter(|m| m.is_master()).or(find(&opinion.master))
        });
    let Some(master) = named else {
        return undiscovered(members, sentinels, "no sentinel names a master");
    };
    let mut seat = appointed(members, master, rules);
    let witnesses = sentinels.iter().copied();
    if seat.primary.is_ok() && !master.is_confirmed_by(witnesses, rules.is_incumbent(master)) {
        seat.primary = Err(unconfirmed(master));
    }
    seat
}

/// For a master that Sentinel or Cluster has named.
pub fn appointed<'a>(members: Vec<&'a Member>, master: &'a Member, rules: Rules<'_>) -> Seat<'a> {
    let primary = match master.trouble() {
        None if master.is_master() => rules.check_pin(master),
        None => Err(Unavailable {
            message: format!("{} has stepped down as master", master.node),
            wait: rules.is_recent(master, FAILOVER),
        }),
        Some(trouble) => {
            let has_successor = members.iter().any(|m| m.is_up() || m.is_unasked());
            Err(Unavailable {
                message: format!("no master: {trouble}"),
                wait: has_successor && rules.is_recent(master, FAILOVER),
            })
        }
    };
    Seat {
        members,
        leader: Some(master),
        primary,
    }
}

/// For when none of the `sources` (sentinels or seeds) has told who the master is.
pub fn undiscovered<'a>(members: Vec<&'a Member>, sources: &[&Member], what: &str) -> Seat<'a> {
    let trouble = sources.iter().find_map(|source| source.trouble());
    let place = sources.first().map(|s| format!("asked {}", s.node));
    let unavailable = Unavailable {
        message: format!("{what}: {}", trouble.or(place).unwrap_or_default()),
        wait: sources.iter().any(|source| source.is_unasked()),
    };
    Seat {
        members,
        leader: None,
        primary: Err(unavailable),
    }
}
