//! What a link's shipper tells the reconciler: how far it has come, and what it doubts.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use crate::journal::Position;

/// Beyond this many entries, neighbours are merged: coarser, but never less cautious.
const MAX_ENTRIES: usize = 16_384;

/// Why the shipper cannot vouch for an item of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// The remote's reply contradicts the local one, or the item could not be applied.
    Contradicted,
    /// The remote ran the command and answered with an error, such as `WRONGTYPE`.
    Refused,
    /// The command ran, but its reply was never seen.
    Unobserved,
}

/// Whether a source may ship its backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Resume,
    /// The source was retired and repairs have taken the place of its backlog.
    DropBacklog,
}

/// One link's news, written by its shipper and read by its courier.
#[derive(Debug)]
pub struct Feed {
    news: Mutex<News>,
    /// `None` until the courier has looked the source up in the remote's registry.
    admission: watch::Sender<Option<Admission>>,
}

#[derive(Debug, Default)]
pub(super) struct News {
    /// Everything before this position is applied. `None` while the link is down.
    pub confirmed: Option<Position>,
    /// The first position confirmed by this process. It saw no reply to earlier records.
    pub resumed_at: Option<Position>,
    /// Confirmed positions, each with the time at which it was reached.
    pub arrivals: VecDeque<(Position, u64)>,
    pub doubts: Vec<(Range<u64>, Doubt)>,
    pub skipped: bool,
    pub checkpoint_lost: bool,
}

impl Default for Feed {
    fn default() -> Self {
        Self::new(Some(Admission::Resume))
    }
}

impl Feed {
    pub(super) fn new(admission: Option<Admission>) -> Self {
        Self {
            news: Mutex::default(),
            admission: watch::Sender::new(admission),
        }
    }

    /// Casts doubt on items, numbered as in [`Position::items`]. Call it before confirming them.
    pub fn doubt(&self, items: Range<u64>, doubt: Doubt) {
        let doubts = &mut self.news.lock().doubts;
        let full = doubts.len() >= MAX_ENTRIES;
        match doubts.last_mut() {
            Some((last, kind)) if full || (*kind == doubt && last.end == items.start) => {
                *last = last.start.min(items.start)..last.end.max(items.end);
                if *kind != doubt {
                    *kind = Doubt::Contradicted;
                }
            }
            _ => doubts.push((items, doubt)),
        }
    }

    /// Everything before `position` is applied in the remote, or was not meant for it.
    pub fn confirmed(&self, position: Position) {
        let now = unix_ms();
        let mut news = self.news.lock();
        news.confirmed = Some(position);
        news.resumed_at.get_or_insert(position);
        let full = news.arrivals.len() >= MAX_ENTRIES;
        match news.arrivals.back_mut() {
            Some((last, _)) if *last == position => {}
            Some(last) if full || last.1 == now => *last = (position, now),
            _ => news.arrivals.push_back((position, now)),
        }
    }

    /// The connection broke, so the remote may hold less than was confirmed.
    pub fn disconnected(&self) {
        self.news.lock().confirmed = None;
    }

    /// Some writes will never be shipped over this link.
    pub fn skipped(&self) {
        self.news.lock().skipped = true;
    }

    /// The remote no longer has a checkpoint that it once confirmed.
    pub fn checkpoint_lost(&self) {
        self.news.lock().checkpoint_lost = true;
    }

    /// Waits until it is known whether the backlog may be shipped. Says `DropBacklog` only once.
    pub async fn admission(&self) -> Admission {
        let mut verdicts = self.admission.subscribe();
        let verdict = verdicts.wait_for(Option::is_some).await.map(|known| *known);
        self.admission.send_replace(Some(Admission::Resume));
        verdict.ok().flatten().unwrap_or(Admission::Resume)
    }

    pub(super) fn news(&self) -> MutexGuard<'_, News> {
        self.news.lock()
    }
}

pub(super) fn unix_ms() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64)
}
