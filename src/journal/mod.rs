//! Records on disk, for readers that each go at their own pace. It knows nothing of Redis.
//!
//! A write passes through in four steps:
//!
//! 1. [`Journal::note`] claims room and states the intention, and [`Journal::flush`] stores that.
//! 2. The write runs elsewhere.
//! 3. [`Journal::resolve`] adds its record and closes the note. After another `flush` the record
//!    survives the process, and after [`Journal::synced`] it survives the machine.
//! 4. Readers [`Journal::read`] it and [`Journal::confirm`] it, and in time its segment is deleted.
//!
//! Adding only copies to memory. One `flush` writes what all threads have added, so commits group
//! by themselves, and whatever waits for the disk runs on a thread of its own.

mod error;
mod frame;
mod inspect;
mod ledger;
mod log;
mod manifest;
mod open;
mod options;
mod position;
mod read;
mod recovery;
mod scan;
mod segment;
#[cfg(test)]
mod tests;
mod upkeep;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

pub use error::{Damage, OpenError, ReadError, Refused};
pub use frame::{Chunk, Entry, Kind};
use frame::{Header, Place};
pub use inspect::{Inspection, walk_bytes};
use log::Log;
pub use manifest::Cursor;
use manifest::Manifest;
pub use open::Recovery;
pub use options::{Fsync, OnFull, Options};
pub use position::{Position, SourceId};
pub use segment::Segment;
use upkeep::Durability;

/// An open journal. Only one process at a time can have it.
pub struct Journal {
    shared: Arc<Shared>,
    source: SourceId,
    upkeep: Mutex<Option<JoinHandle<()>>>,
    _lock: File,
}

struct Shared {
    dir: PathBuf,
    log: Mutex<Log>,
    /// What the manifest's file holds, once this process has written it.
    manifest: Mutex<Option<Manifest>>,
    /// Wakes the upkeep thread.
    work: Condvar,
    written: watch::Sender<Position>,
    durability: watch::Sender<Durability>,
}

/// An intention that awaits its record. It holds room in the journal until it is resolved.
#[derive(Debug)]
#[must_use]
pub struct Note(Place);

impl Journal {
    pub fn source(&self) -> SourceId {
        self.source
    }

    pub fn dir(&self) -> &Path {
        &self.shared.dir
    }

    pub fn options(&self) -> Options {
        self.shared.log.lock().options
    }

    pub fn set_options(&self, options: Options) {
        self.shared.log.lock().options = options;
        self.shared.work.notify_one();
    }

    /// Adds a note, if there is also room for a record of `room` bytes. If the process ends
    /// before the note is resolved, the next one finds it in [`Recovery`].
    pub fn note(&self, payload: &[u8], room: usize) -> Result<Note, Refused> {
        let header = Header::new(Kind::Note, payload, 0, None);
        let room = (frame::HEADER_LEN + room) as u64;
        let mut log = self.shared.log.lock();
        log.admit(header.size() as u64 + room)?;
        let place = log.push(header, payload);
        log.notes.insert(place, room);
        log.promised += room;
        Ok(Note(place))
    }

    /// Adds a record of `items` items that closes `note`, and returns the position after it.
    /// The record may be empty, or larger than the room that was asked for.
    pub fn resolve(&self, Note(place): Note, payload: &[u8], items: u32) -> Position {
        let header = Header::new(Kind::Record, payload, items, Some(place));
        let mut log = self.shared.log.lock();
        log.promised -= log.notes.remove(&place).unwrap_or_default();
        log.push(header, payload);
        log.end
    }

    /// Adds a record without a note, if there is room.
    pub fn try_append(&self, payload: &[u8], items: u32) -> Result<Position, Refused> {
        let header = Header::new(Kind::Record, payload, items, None);
        let mut log = self.shared.log.lock();
        log.admit(header.size() as u64)?;
        log.push(header, payload);
        Ok(log.end)
    }

    /// Adds a record even past the limit. This is for small ones that report trouble.
    pub fn append(&self, payload: &[u8], items: u32) -> Position {
        let header = Header::new(Kind::Record, payload, items, None);
        let mut log = self.shared.log.lock();
        log.push(header, payload);
        log.end
    }

    /// Hands everything added so far to the operating system, and so to readers. After an error
    /// it stays in memory and is tried again, and nothing new is admitted meanwhile.
    pub fn flush(&self) -> Result<(), Refused> {
        self.shared.flush()
    }

    /// With [`Fsync::Always`], waits until the disk has everything flushed before `position`.
    /// Otherwise it returns at once.
    pub async fn synced(&self, position: Position) -> Result<(), Refused> {
        let mut durability = self.shared.durability.subscribe();
        while self.options().fsync == Fsync::Always {
            let Durability { synced, failed } = durability.borrow_and_update().clone();
            match failed {
                Some((upto, failure)) if upto >= position => return Err(failure),
                _ if synced >= position => break,
                _ => drop(durability.changed().await),
            }
        }
        Ok(())
    }

    /// Whether a note from before `position` still awaits its record.
    pub fn has_open_note_before(&self, position: Position) -> bool {
        let log = self.shared.log.lock();
        let oldest = log.notes.keys().next();
        oldest.is_some_and(|&place| place < (position.segment, position.offset))
    }

    /// Waits for the records of all notes that are open now, and returns a position after them.
    pub async fn settled(&self) -> Position {
        let asked_at = self.end();
        // Polling keeps the request path free of wake-ups that are hardly ever wanted.
        while self.has_open_note_before(asked_at) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let end = self.end();
        // A failed write is retried, and until then no reader can confirm `end`.
        let _ = self.flush();
        end
    }

    /// The position of the oldest entry that is still kept.
    pub fn start(&self) -> Position {
        self.shared.log.lock().ledger.start()
    }

    /// The position after the last entry added.
    pub fn end(&self) -> Position {
        self.shared.log.lock().end
    }

    /// Follows the position after the last entry flushed.
    pub fn watch(&self) -> watch::Receiver<Position> {
        self.shared.written.subscribe()
    }

    /// The bytes in all segments.
    pub fn size(&self) -> u64 {
        self.shared.log.lock().ledger.size()
    }

    pub fn bytes_after(&self, position: Position) -> u64 {
        self.shared.log.lock().ledger.bytes_after(position)
    }

    /// Why entries are being refused, if they are.
    pub fn refusal(&self) -> Option<Refused> {
        self.shared.refusal()
    }

    pub fn cursor(&self, name: &str) -> Option<Cursor> {
        self.shared.log.lock().ledger.cursor(name)
    }

    pub fn cursors(&self) -> BTreeMap<String, Cursor> {
        self.shared.log.lock().ledger.cursors()
    }

    /// The position before which every reader has confirmed everything.
    #[cfg(test)]
    pub fn confirmed(&self) -> Position {
        let log = self.shared.log.lock();
        log.ledger
            .slowest()
            .map_or(log.end, |(_, position)| position)
    }

    /// Keeps everything from `from` on for a reader, unless it has a cursor already.
    pub fn add_cursor(&self, name: &str, from: Position) {
        let mut log = self.shared.log.lock();
        if log.ledger.cursor(name).is_none() {
            let cursor = Cursor {
                confirmed: from,
                floor: from,
                unreported: true,
                ..Cursor::default()
            };
            log.ledger.insert(name, cursor, Instant::now());
        }
    }

    pub fn update_cursor(&self, name: &str, change: impl FnOnce(&mut Cursor)) {
        self.shared.log.lock().ledger.update(name, change);
    }

    pub fn remove_cursor(&self, name: &str) {
        self.shared.log.lock().ledger.remove(name);
    }

    /// Moves a cursor, either way. A reader that is up to date repeats this to show that it is.
    pub fn confirm(&self, name: &str, position: Position) {
        let now = Instant::now();
        self.shared.log.lock().ledger.confirm(name, position, now);
    }

    /// Saves the cursors now rather than within a second. It blocks until the disk has them.
    pub fn save_cursors(&self) {
        self.shared.save_manifest(false);
    }

    /// Syncs, saves the cursors and refuses further entries. It blocks until that is done.
    pub fn close(&self) {
        self.shared.log.lock().closing = true;
        self.shared.work.notify_one();
        if let Some(thread) = self.upkeep.lock().take()
            && thread.join().is_err()
        {
            tracing::error!("the journal's thread ended early");
        }
        let closed = Refused::Failed("it is closed".into());
        self.shared.log.lock().sync_failure = Some(closed);
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn flush(&self) -> Result<(), Refused> {
        let mut log = self.log.lock();
        if log.written == log.end {
            return Ok(());
        }
        let items_before = log.written.items;
        log.write()?;
        if log.options.fsync == Fsync::Always || log.wants_new_segment() {
            self.work.notify_one();
        }
        let written = log.written;
        drop(log);
        // Notes alone are not worth waking a reader for.
        self.written.send_if_modified(|published| {
            *published = written.max(*published);
            written.items > items_before
        });
        Ok(())
    }

    fn refusal(&self) -> Option<Refused> {
        let log = self.log.lock();
        let last = log.last_refusal.as_ref().map(|(refused, _)| refused);
        log.failure().or(last).cloned()
    }
}
