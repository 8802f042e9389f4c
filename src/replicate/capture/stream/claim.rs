//! Who captures a stream and how far it has got, and what a proxy that does not should do about it.
//!
//! The lease only saves work. What keeps a write from being doubled is that a remote applies each
//! offset of a stream once, so a holder that was replaced without noticing does no harm.

use serde::{Deserialize, Serialize};

use super::master::{Master, Point};
use crate::journal::SourceId;

/// Stored as JSON. See [`super::store`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub holder: SourceId,
    /// When the lease ends, in Unix milliseconds by the master's clock.
    pub until: i64,
    /// A slot of the shard. It tells whose claim this was once the replication id is forgotten.
    pub slot: u16,
    /// The holder's journal has everything before this.
    pub journalled: Point,
    /// No write was captured between this offset and `journalled`.
    pub last_write: u64,
    /// Every other DC has everything before this.
    pub delivered: Point,
    /// The holder's journal may have undelivered writes from before this stream, which a
    /// successor's would overtake.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub owes_older: bool,
    /// Why the holder's journal takes no more, if so. All proxies then refuse writes.
    pub stalled: Option<String>,
}

/// What a proxy knows when it decides.
pub struct Situation<'a> {
    pub me: SourceId,
    pub master: &'a Master,
    pub claim: Option<&'a Claim>,
    /// The holder has not been connected to the master for a while.
    pub holder_is_away: bool,
    /// This proxy captures the shard with slot 0, has room for more and reaches every DC. It takes
    /// the other shards too, since only one journal can keep a moving key in order in a partition.
    pub gathers: bool,
    /// This shard's writes were captured before, under a replication id that the master has lost.
    pub has_lost_history: bool,
    /// Another proxy captured that history, and has yet to get its chance to go on.
    pub awaits_former_holder: bool,
    /// How long past its end a lease is left to proxies nearer to the master, in milliseconds.
    pub deference: i64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Wait,
    Take(Start),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Start {
    /// `None` for the end of the stream.
    pub from: Option<Point>,
    /// Where the other DCs are, if this proxy's journal holds what lies between there and `from`.
    pub delivered: Option<Point>,
    pub last_write: u64,
    /// Why some writes will never be captured, if so.
    pub gap: Option<&'static str>,
}

const OUT_OF_REACH: &str =
    "its backlog no longer reaches where capture stopped; raise repl-backlog-size";
const FORKED: &str = "it lacks writes that were captured before a failover or restart";
const FORGOTTEN: &str = "it has begun a new replication stream, as after a restart";

pub fn decide(situation: &Situation<'_>) -> Decision {
    let Situation { me, master, .. } = *situation;
    let Some(claim) = situation.claim else {
        // Its journal may still hold the end of the old stream, which has to arrive first.
        if situation.awaits_former_holder {
            return Decision::Wait;
        }
        let gap = situation.has_lost_history.then_some(FORGOTTEN);
        return Decision::Take(Start {
            gap,
            ..Start::default()
        });
    };

    let last_write = Point {
        offset: claim.last_write,
        ..claim.journalled.clone()
    };
    let forked = (!master.passed(&last_write)).then_some(FORKED);
    let start = |from: &Point, delivered: Option<&Point>, gap| {
        Decision::Take(Start {
            from: master.can_resume(from).then(|| from.clone()),
            delivered: delivered.cloned(),
            last_write: if forked.is_some() {
                0
            } else {
                claim.last_write
            },
            gap,
        })
    };
    let [journalled, delivered] =
        [&claim.journalled, &claim.delivered].map(|point| master.shared_part(point));
    let is_mine = claim.holder == me;
    let is_over = master.time >= claim.until.saturating_add(situation.deference);
    let gathers = situation.gathers && !claim.owes_older;
    let is_free = (situation.holder_is_away || gathers) && situation.deference == 0;

    if is_mine && master.can_resume(&journalled) {
        start(&journalled, Some(&delivered), forked)
    } else if !is_mine && master.can_resume(&delivered) && (is_over || is_free) {
        // Another's journal may never come back, so its undelivered part is captured again.
        start(&delivered, None, forked)
    } else if is_mine || is_over {
        start(&journalled, None, forked.or(Some(OUT_OF_REACH)))
    } else {
        Decision::Wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ME: SourceId = SourceId(1);
    const OTHER: SourceId = SourceId(2);

    fn point(offset: u64) -> Point {
        Point {
            id: "old".into(),
            offset,
            ..Point::default()
        }
    }

    fn master(oldest: u64, fork: Option<u64>, time: i64) -> Master {
        Master {
            id: if fork.is_some() { "new" } else { "old" }.into(),
            offset: 1000,
            fork: fork.map(|offset| ("old".into(), offset)),
            oldest: Some(oldest),
            time,
            evicted: 0,
        }
    }

    type Outcome = Option<(Option<u64>, Option<&'static str>)>;

    fn outcome(holder: SourceId, master: Master, away: bool) -> Outcome {
        outcome_beside(false, claim(holder), master, away)
    }

    /// A lease that ends at 50, with 100 delivered, a write at 160 and 200 journalled.
    fn claim(holder: SourceId) -> Claim {
        Claim {
            holder,
            until: 50,
            slot: 0,
            journalled: point(200),
            last_write: 160,
            delivered: point(100),
            owes_older: false,
            stalled: None,
        }
    }

    fn outcome_beside(gathers: bool, claim: Claim, master: Master, away: bool) -> Outcome {
        let situation = Situation {
            me: ME,
            master: &master,
            claim: Some(&claim),
            holder_is_away: away,
            gathers,
            has_lost_history: false,
            awaits_former_holder: false,
            deference: 0,
        };
        match decide(&situation) {
            Decision::Wait => None,
            Decision::Take(start) => Some((start.from.map(|from| from.offset), start.gap)),
        }
    }

    #[test]
    fn a_holder_resumes_after_its_journal_and_a_successor_after_the_deliveries() {
        assert_eq!(
            outcome(ME, master(0, None, 0), false),
            Some((Some(200), None))
        );
        assert_eq!(outcome(OTHER, master(0, None, 0), false), None);
        assert_eq!(
            outcome(OTHER, master(0, None, 50), false),
            Some((Some(100), None))
        );
        assert_eq!(
            outcome(OTHER, master(0, None, 0), true),
            Some((Some(100), None))
        );
        assert_eq!(
            outcome(ME, master(0, Some(200), 0), false),
            Some((Some(200), None))
        );
    }

    #[test]
    fn a_takeover_that_would_lose_writes_waits_for_the_lease_to_end() {
        assert_eq!(outcome(OTHER, master(150, None, 0), true), None);
        assert_eq!(
            outcome(OTHER, master(150, None, 50), true),
            Some((Some(200), Some(OUT_OF_REACH)))
        );
        assert_eq!(
            outcome(ME, master(201, None, 0), true),
            Some((None, Some(OUT_OF_REACH)))
        );
    }

    #[test]
    fn the_first_shards_holder_takes_the_others_unless_writes_would_be_lost() {
        let gather = |oldest| outcome_beside(true, claim(OTHER), master(oldest, None, 0), false);
        assert_eq!(gather(0), Some((Some(100), None)));
        assert_eq!(gather(150), None);
    }

    #[test]
    fn a_holder_that_owes_older_writes_keeps_its_shard_while_it_is_there() {
        let owing = Claim {
            owes_older: true,
            ..claim(OTHER)
        };
        let gather = |away| outcome_beside(true, owing.clone(), master(0, None, 0), away);
        assert_eq!(gather(false), None);
        assert_eq!(gather(true), Some((Some(100), None)));
    }

    #[test]
    fn a_failover_that_lost_captured_writes_is_a_gap() {
        assert_eq!(
            outcome(ME, master(0, Some(150), 0), false),
            Some((Some(150), Some(FORKED)))
        );
        assert_eq!(
            outcome(OTHER, master(0, Some(150), 50), false),
            Some((Some(100), Some(FORKED)))
        );
    }

    #[test]
    fn a_failover_that_lost_only_pings_is_none() {
        assert_eq!(
            outcome(ME, master(0, Some(170), 0), false),
            Some((Some(170), None))
        );
    }

    #[test]
    fn version_1_is_read() {
        let claims = include_str!("../../../../tests/fixtures/capture-claim-v1.jsonl").lines();
        let claims: Vec<Claim> = claims.map(|it| serde_json::from_str(it).unwrap()).collect();
        assert_eq!((claims[0].owes_older, claims[1].owes_older), (false, true));
        let claim = &claims[0];
        assert_eq!(
            (claim.holder, claim.journalled.offset, claim.delivered.db),
            (SourceId(0xc0ffee), 2048, 3)
        );
        assert_eq!(claim.journalled.time, 1_797_626_397_000_000);
    }
}
