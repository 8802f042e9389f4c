//! Keeps one DC informed about this source: that it lives, what it wrote, how far it has delivered.
//!
//! A courier reads the journal behind its link's shipper, so shipping pays nothing for the trail.
//! Its place in the journal is stored with the trail, which makes suspects survive a crash.

mod inline;
#[cfg(test)]
mod tests;
mod triage;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::data::Store;
use super::error::Result;
use super::key::Key;
use super::registry::{self, Presence};
use super::trail::Marks;
use super::{Context, names, stored};
use crate::journal::{Chunk, Kind, Position, ReadError};
use crate::replicate::clock::{now_micros, unix_ms};
use crate::replicate::feed::{Admission, Doubt, Feed};
use crate::replicate::record::Record;
use triage::{Post, Triage};

const POST: &str = include_str!("post.lua");
/// The pause between visits: usually, while a barrier waits, and to a DC without a link.
const PAUSE: Duration = Duration::from_millis(250);
const HURRIED_PAUSE: Duration = Duration::from_millis(5);
const UNLINKED_PAUSE: Duration = Duration::from_millis(1000);
const CHUNK_BYTES: usize = 128 << 10;
const POST_BYTES: usize = 1 << 20;

pub struct Courier {
    context: Arc<Context>,
    feed: Arc<Feed>,
    store: Store,
    triage: Triage,
    /// When the DC's registry was last read.
    informed: Option<Instant>,
    trailed: Option<Position>,
    delivered: u64,
    /// The next `delivered`, and the journal position that has to be trailed for it.
    promise: Option<(u64, Position)>,
    /// A promise in the making. Finding its position can take longer than a visit waits.
    settling: Option<(u64, AbortOnDropHandle<Position>)>,
    skips_reported: u64,
    /// The first visit waits for nothing, since clients wait for it.
    has_visited: bool,
}

impl Courier {
    pub fn new(context: Arc<Context>, dc: &str, feed: Arc<Feed>) -> Self {
        Self {
            store: context.store(dc),
            triage: Triage::new(context.journal.source(), dc),
            context,
            feed,
            informed: None,
            trailed: None,
            delivered: 0,
            promise: None,
            settling: None,
            skips_reported: 0,
            has_visited: false,
        }
    }

    /// Works until `stop`, and then hands itself back for [`Self::last_visit`].
    pub async fn run(mut self, stop: CancellationToken) -> Self {
        let (context, feed, dc) = (
            self.context.clone(),
            self.feed.clone(),
            self.store.dc.clone(),
        );
        let visits = async {
            loop {
                // The shipper reports a DC that cannot be reached, and the leader its effect.
                let version = context.topology.version();
                match self.visit(false).await {
                    Ok(pause) => sleep(pause).await,
                    Err(error) => {
                        tracing::debug!(dc, "cannot leave the trail: {error}");
                        let _no_news = timeout(PAUSE, context.topology.changed(version)).await;
                    }
                }
            }
        };
        tokio::select! {
            () = stop.cancelled() => {}
            () = visits => {}
            () = answer_knocks(&context, &dc, &feed) => {}
        }
        self
    }

    /// Leaves the rest of the trail, and says whether this DC has all that the journal holds.
    pub async fn last_visit(&mut self) -> bool {
        while self.is_behind() && self.visit(false).await.is_ok() {}
        !self.is_behind()
    }

    pub async fn leave(&mut self) {
        if let Err(error) = self.visit(true).await {
            tracing::debug!(dc = self.store.dc, "cannot sign off: {error}");
        }
    }

    fn is_behind(&self) -> bool {
        let news = self.feed.news();
        let confirmed = news.arrivals.back().map(|(position, _)| position.items);
        news.confirmed.is_some() && self.trailed.map(|trailed| trailed.items) < confirmed
    }

    /// Returns how long to pause before the next. It is safe to cancel.
    async fn visit(&mut self, left: bool) -> Result<Duration> {
        let linked = self.feed.news().linked;
        if linked && !left && self.has_visited {
            let _ = timeout(PAUSE, self.await_promise()).await;
        }
        // After that wait, since writes that arrive during it are judged by who lags now.
        let has_news = self.is_behind() && self.informed.is_some_and(|at| at.elapsed() > PAUSE);
        if self.informed.is_none() || has_news {
            self.read_registry().await?;
        }
        let (mut post, skips) = (Post::default(), self.feed.news().skips);
        let trailed = self.collect(&mut post).await;
        let confirmed = self.feed.news().confirmed;
        let kept = |(_, due): &(u64, Position)| {
            trailed
                .min(confirmed)
                .is_some_and(|at| at.items >= due.items)
        };
        let delivered = self.promise.filter(kept).map(|(time, _)| time);
        let writes_to = self.context.topology.routes().write_dc.clone();
        if skips != self.skips_reported {
            post.lose(&writes_to);
        }
        let presence = Presence {
            dc: self.context.settings().local_dc.clone(),
            host: self.context.host.clone(),
            writes_to,
            follows: self.context.capture.followed_dcs(),
            links: self.context.links(),
            seen: unix_ms(),
            delivered: delivered.unwrap_or(self.delivered),
            trailed,
            left,
        };
        let (hurry, copies) = self
            .post(&post, &presence, confirmed.is_some() || !linked)
            .await?;

        (self.trailed, self.delivered, self.skips_reported) = (trailed, presence.delivered, skips);
        if !std::mem::replace(&mut self.has_visited, true) {
            self.context.capture.announced();
        }
        if delivered.is_some() {
            self.promise = None;
        }
        if let Some(trailed) = trailed {
            self.feed.news().forget(trailed);
            let journal = &self.context.journal;
            if journal
                .cursor(&self.store.dc)
                .is_some_and(|it| it.unreported)
            {
                journal.update_cursor(&self.store.dc, |cursor| cursor.unreported = false);
            }
        }
        self.copy_in_line(&presence.writes_to, copies).await?;
        Ok(match (linked, hurry) {
            _ if post.size() >= POST_BYTES => Duration::ZERO,
            (true, true) => HURRIED_PAUSE,
            (true, false) => PAUSE,
            (false, _) => UNLINKED_PAUSE,
        })
    }

    async fn read_registry(&mut self) -> Result<()> {
        let mut others = registry::read(&mut self.store).await?;
        let own = others
            .remove(&self.context.journal.source())
            .unwrap_or_default();
        if self.informed.replace(Instant::now()).is_none() {
            // An earlier process may have delivered records and died before its first visit.
            let cursor = self.context.journal.cursor(&self.store.dc);
            let unreported = cursor.filter(|it| it.unreported).map(|it| it.floor);
            (self.trailed, self.delivered) = (own.trailed.or(unreported), own.delivered);
        }
        others.retain(|_, other| !other.left);
        let overdue = now_micros() - (PAUSE * 4).as_micros() as u64;
        let lags =
            |other: &Presence| other.links.contains(&self.store.dc) && other.delivered < overdue;
        self.triage.crowded = others.len() > 1;
        self.triage.rival_lags = others.values().any(lags);
        Ok(())
    }

    /// Marks the present in the journal, unless an earlier mark is pending, and waits for the
    /// shipper to get there.
    async fn await_promise(&mut self) {
        let (_, due) = match self.promise {
            Some(promise) => promise,
            None => {
                let (time, settled) = self.settling.get_or_insert_with(|| {
                    let (time, capture) = (
                        now_micros().max(self.delivered + 1),
                        self.context.capture.clone(),
                    );
                    let settled = tokio::spawn(async move { capture.settled().await });
                    (time, AbortOnDropHandle::new(settled))
                });
                let (time, due) = (*time, settled.await);
                self.settling = None;
                let Ok(due) = due else { return };
                *self.promise.insert((time, due))
            }
        };
        loop {
            let progressed = self.feed.progressed.notified();
            if self
                .feed
                .news()
                .confirmed
                .is_some_and(|at| at.items >= due.items)
            {
                return;
            }
            progressed.await;
        }
    }

    /// Adds the trail of newly confirmed records to `post`, and returns the position after them.
    async fn collect(&mut self, post: &mut Post) -> Option<Position> {
        let confirmed = {
            let mut news = self.feed.news();
            if std::mem::take(&mut news.dropped_backlog) {
                self.trailed = None;
            }
            let resumed_at = self.trailed.or(news.resumed_at);
            self.trailed =
                resumed_at.map(|at| news.went_back.take().map_or(at, |back| back.min(at)));
            news.confirmed
        };
        let settings = self.context.settings();
        self.triage.skew = settings.dual_write.reconcile.clock_skew.as_micros() as u64;

        let mut at = self.trailed?;
        while let Some(confirmed) = confirmed.filter(|confirmed| at.items < confirmed.items) {
            let next = match self.read(at).await {
                Ok(chunk) => self.take_chunk(&chunk, confirmed, post),
                Err(ReadError::Damaged(damage)) => {
                    post.lose(&self.context.topology.routes().write_dc);
                    damage.resume
                }
                Err(ReadError::Io { .. }) => at,
            };
            if std::mem::replace(&mut at, next) == next || post.size() >= POST_BYTES {
                break;
            }
            tokio::task::yield_now().await;
        }
        Some(at)
    }

    async fn read(&self, from: Position) -> std::result::Result<Chunk, ReadError> {
        let journal = self.context.journal.clone();
        if let Some(chunk) = journal.read_recent(from, CHUNK_BYTES) {
            return Ok(chunk);
        }
        let file = journal.dir().to_owned();
        let read = tokio::task::spawn_blocking(move || journal.read(from, CHUNK_BYTES)).await;
        read.unwrap_or_else(|error| {
            Err(ReadError::Io {
                file,
                error: error.into(),
            })
        })
    }

    /// Takes the records up to `confirmed`, and returns the position after them.
    fn take_chunk(&mut self, chunk: &Chunk, confirmed: Position, post: &mut Post) -> Position {
        let news = self.feed.news();
        let first = chunk
            .entries()
            .next()
            .map_or(chunk.end(), |entry| entry.start)
            .items;
        let items = first..chunk.end().items;
        let mut marks = vec![Marks::NONE; items.end.saturating_sub(first) as usize];
        let before_restart = (
            0..news.resumed_at.map_or(0, |at| at.items),
            Doubt::Unobserved,
        );
        for (doubted, doubt) in news.doubts.iter().chain([&before_restart]) {
            for item in doubted.start.max(items.start)..doubted.end.min(items.end) {
                marks[(item - first) as usize] |= match doubt {
                    Doubt::Contradicted => Marks::CONTRADICTED,
                    Doubt::Refused => Marks::REFUSED,
                    Doubt::Unobserved => Marks::UNOBSERVED,
                };
            }
        }
        for entry in chunk.entries().filter(|entry| entry.kind == Kind::Record) {
            if entry.end.items > confirmed.items {
                return entry.start;
            }
            let Ok(record) = Record::parse_header(entry.payload) else {
                continue;
            };
            let arrival = news
                .arrivals
                .partition_point(|(at, _)| at.items < entry.end.items);
            let applied = news
                .arrivals
                .get(arrival)
                .map_or_else(now_micros, |&(_, time)| time);
            let doubts = marks
                .get((entry.start.items - first) as usize..)
                .unwrap_or_default();
            self.triage
                .record(record, entry.start.items, applied, doubts, post);
        }
        chunk.end()
    }

    /// Returns whether a barrier is waiting, and the requests for copies in line.
    async fn post(
        &mut self,
        post: &Post,
        presence: &Presence,
        admitted: bool,
    ) -> Result<(bool, Vec<Vec<u8>>)> {
        let source = self.context.journal.source();
        let mut args = vec![
            source.to_string().into_bytes(),
            stored::encode(presence),
            u8::from(admitted).to_string().into_bytes(),
            self.context
                .settings()
                .dual_write
                .reconcile
                .memory
                .to_string()
                .into_bytes(),
            post.unrecorded.len().to_string().into_bytes(),
        ];
        args.extend(post.unrecorded.iter().map(|dc| dc.clone().into_bytes()));
        for entry in &post.entries {
            args.extend([entry.origin.clone().into_bytes(), entry.encode()]);
        }
        let args: Vec<&[u8]> = args.iter().map(Vec::as_slice).collect();
        let copies = names::copy_requests(source, &presence.writes_to);
        let keys = [
            names::SOURCES,
            names::RETIRED,
            names::TRAIL,
            names::UNRECORDED,
            names::HURRY,
            &copies,
        ];
        let reply = self.store.eval(POST, &keys, &args).await?;
        let mut reply = reply.view().items();
        let hurry = reply.next().and_then(|hurry| hurry.int()) == Some(1);
        let copies = reply
            .flat_map(|keys| keys.items())
            .filter_map(|key| key.bytes());
        Ok((hurry, copies.map(<[u8]>::to_vec).collect()))
    }

    async fn copy_in_line(&self, origin: &str, keys: Vec<Vec<u8>>) -> Result<()> {
        let mut origin = self.context.store(origin);
        for key in &keys {
            if let Some(key) = Key::decode(key) {
                inline::copy(&self.context.capture, &mut origin, key, &self.store.dc).await?;
            }
        }
        Ok(())
    }
}

/// Tells the shipper, each time it is about to connect, whether this source was retired.
async fn answer_knocks(context: &Context, dc: &str, feed: &Feed) {
    let source = context.journal.source().to_string();
    let question: [&[u8]; 3] = [b"HEXISTS", names::RETIRED.as_bytes(), source.as_bytes()];
    loop {
        feed.knocked.notified().await;
        let answer = match context.store(dc).call(&question).await {
            Ok(retired) if retired.view().int() == Some(1) => Admission::DropBacklog,
            Ok(_) => Admission::Resume,
            Err(error) => Admission::Unknown(error.to_string()),
        };
        feed.admission.send_replace(Some(answer));
    }
}
