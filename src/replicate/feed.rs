//! What a link's shipper tells the reconciler: how far it has come, and what it doubts.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};

use crate::journal::Position;
use crate::replicate::clock::now_micros;

/// Beyond this many entries, neighbours are merged: coarser, but never less cautious.
const MAX_ENTRIES: usize = 65_536;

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
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    Resume,
    /// The source was retired and repairs have taken the place of its backlog.
    DropBacklog,
    /// The DC could not be asked, for this reason.
    Unknown(String),
}

/// One link's news, written by its shipper and read by its courier.
#[derive(Debug, Default)]
pub struct Feed {
    news: Mutex<News>,
    pub progressed: Notify,
    pub knocked: Notify,
    pub admission: watch::Sender<Option<Admission>>,
}

#[derive(Debug, Default)]
pub struct News {
    /// Whether there is a shipper at all.
    pub linked: bool,
    /// Everything before this position is applied. `None` while the link is down.
    pub confirmed: Option<Position>,
    /// The first position confirmed by this process. It saw no reply to earlier records.
    pub resumed_at: Option<Position>,
    /// The lowest position to which the remote has gone back since the courier last looked.
    pub went_back: Option<Position>,
    /// Confirmed positions in ascending order, each with the time at which it was reached.
    pub arrivals: VecDeque<(Position, u64)>,
    pub doubts: Vec<(Range<u64>, Doubt)>,
    /// How often writes have been given up.
    pub skips: u64,
    /// The backlog was dropped, so what lies before `resumed_at` was never applied.
    pub dropped_backlog: bool,
}

impl Feed {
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
        let now = now_micros();
        let mut news = self.news.lock();
        news.confirmed = Some(position);
        news.resumed_at.get_or_insert(position);
        while news
            .arrivals
            .back()
            .is_some_and(|(last, _)| *last > position)
        {
            news.arrivals.pop_back();
            news.went_back = Some(news.went_back.map_or(position, |back| back.min(position)));
        }
        let full = news.arrivals.len() >= MAX_ENTRIES;
        match news.arrivals.back_mut() {
            Some((last, _)) if *last == position => {}
            Some(last) if full => *last = (position, now),
            _ => news.arrivals.push_back((position, now)),
        }
        drop(news);
        self.progressed.notify_waiters();
    }

    /// The connection broke, so the remote may hold less than was confirmed.
    pub fn disconnected(&self) {
        self.news.lock().confirmed = None;
    }

    /// Some writes will never be shipped over this link.
    pub fn skipped(&self) {
        self.news.lock().skips += 1;
    }

    /// Waits until the remote has said whether this source may ship its backlog.
    pub async fn admission(&self) -> Admission {
        self.admission.send_replace(None);
        self.knocked.notify_one();
        let mut answers = self.admission.subscribe();
        let answer = answers
            .wait_for(Option::is_some)
            .await
            .map(|answer| answer.clone());
        let answer = answer.ok().flatten().unwrap_or(Admission::Resume);
        if answer == Admission::DropBacklog {
            let mut news = self.news.lock();
            (news.resumed_at, news.dropped_backlog) = (None, true);
            news.skips += 1;
        }
        answer
    }

    pub fn news(&self) -> MutexGuard<'_, News> {
        self.news.lock()
    }
}

impl News {
    /// Forgets what concerns only the records before `position`.
    pub fn forget(&mut self, position: Position) {
        let position = self.went_back.map_or(position, |back| back.min(position));
        self.doubts.retain(|(items, _)| items.end > position.items);
        // The last one stays, to show whether the remote goes back.
        while self.arrivals.len() > 1 && self.arrivals[0].0 <= position {
            self.arrivals.pop_front();
        }
    }
}
