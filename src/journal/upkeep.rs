//! The thread that does whatever waits for the disk: fsync, new segments, deletion, the manifest.

use std::fs::{self, File};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::manifest::{self, Manifest};
use super::options::MIN_SEGMENT;
use super::segment::Disk;
use super::{Fsync, Position, Refused, Shared, segment};

/// How often cursors are saved, old segments are deleted, and failed work is tried again.
const HOUSEKEEPING: Duration = Duration::from_secs(1);

/// How far fsync has come.
#[derive(Clone, Default)]
pub struct Durability {
    pub synced: Position,
    /// The end of the last stretch whose fsync failed.
    pub failed: Option<(Position, Refused)>,
}

pub struct Upkeep {
    shared: Arc<Shared>,
    synced: Position,
    synced_at: Instant,
    housekept_at: Instant,
    rotation_failed: bool,
    refusing: bool,
}

impl Upkeep {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            synced: Position::default(),
            synced_at: Instant::now(),
            housekept_at: Instant::now(),
            rotation_failed: false,
            refusing: false,
        }
    }

    pub fn run(mut self) {
        while let Some((sync, rotate)) = self.wait() {
            if sync {
                self.sync();
            }
            if rotate {
                self.rotation_failed = self.rotate().is_err();
            }
            if rotate || self.housekept_at.elapsed() >= HOUSEKEEPING {
                self.keep_house();
            }
        }
        let written = self.shared.flush();
        self.sync();
        let clean = written.is_ok() && self.shared.log.lock().failure().is_none();
        self.shared.save_manifest(clean);
    }

    /// Sleeps until there is work, and says whether that is to sync or rotate. Nothing on closing.
    fn wait(&mut self) -> Option<(bool, bool)> {
        let mut log = self.shared.log.lock();
        while !log.closing {
            let now = Instant::now();
            let housekeeping_at = self.housekept_at + HOUSEKEEPING;
            let dirty = log.written > self.synced;
            let sync_at = match log.options.fsync {
                Fsync::Always if dirty => Some(now),
                Fsync::Every(period) if dirty => self.synced_at.checked_add(period),
                Fsync::Every(period) => now.checked_add(period.max(Duration::from_millis(10))),
                Fsync::Always => None,
            };
            let sync = sync_at.is_some_and(|at| at <= now);
            let housekeeping = housekeeping_at <= now;
            let rotate = log.wants_new_segment() && (!self.rotation_failed || housekeeping);
            if sync || rotate || housekeeping {
                return Some((sync, rotate));
            }
            let until = sync_at.map_or(housekeeping_at, |at| at.min(housekeeping_at));
            self.shared.work.wait_until(&mut log, until);
        }
        None
    }

    pub fn sync(&mut self) {
        let log = self.shared.log.lock();
        let (file, written) = (log.file.clone(), log.written);
        drop(log);
        self.sync_file(&file, written);
    }

    fn sync_file(&mut self, file: &File, upto: Position) {
        let result = file.sync_data().map_err(Refused::from);
        (self.synced, self.synced_at) = (upto, Instant::now());
        if let Err(failure) = &result {
            self.shared.log.lock().sync_failure = Some(failure.clone());
        }
        self.shared
            .durability
            .send_modify(|durability| match (result, &mut durability.failed) {
                (Err(failure), failed) => *failed = Some((upto, failure)),
                // Linux reports a failure once and forgets the pages, among them those that were
                // written while it ran. So a later success on the same file proves nothing.
                (Ok(()), Some((end, _))) if end.segment == upto.segment => *end = upto,
                (Ok(()), _) => durability.synced = upto,
            });
    }

    fn rotate(&mut self) -> Result<(), Refused> {
        let dir = &self.shared.dir;
        let number = self.shared.log.lock().end.segment.saturating_add(1);
        let file = Arc::new(segment::create(dir, number)?);

        let mut log = self.shared.log.lock();
        if log.sync_failure.is_some() {
            file.sync_data()?;
        }
        log.write()?;
        if log.free_space < MIN_SEGMENT {
            log.release_spare_space();
        }
        let (old, old_end) = (log.file.clone(), log.end);
        log.switch_to(file, number)?;
        log.sync_failure = None;
        self.shared.written.send_replace(log.written);
        drop(log);

        // Gives back the space that was claimed and not used. Deletion does so too, if this fails.
        let _ = old.set_len(old_end.offset.into());
        self.sync_file(&old, old_end);
        Ok(())
    }

    fn keep_house(&mut self) {
        self.housekept_at = Instant::now();
        let _ = self.shared.flush();
        let shortfall = self.measure_disk();
        let expired = {
            let log = &mut *self.shared.log.lock();
            let oldest_open = log.oldest_open().unwrap_or(u32::MAX);
            log.ledger
                .expire(oldest_open, &log.options, shortfall, self.housekept_at)
        };
        // A manifest that cannot be saved only leaves cursors behind, which readers allow for.
        let _ = self.shared.store_manifest(false);
        for number in expired {
            let file = segment::path(&self.shared.dir, number);
            if let Err(error) = fs::remove_file(&file) {
                tracing::warn!(%error, "cannot delete {}", file.display());
            }
        }
        self.review_refusal();
    }

    /// Returns how many bytes should be freed to leave room for the next few segments.
    pub fn measure_disk(&self) -> u64 {
        let file = self.shared.log.lock().file.clone();
        // Some file systems give no figures.
        let disk = Disk::under(&file).ok().filter(|disk| disk.total > 0);
        let mut log = self.shared.log.lock();
        let refusal = log.last_refusal.as_ref().map(|(refused, _)| refused);
        // A quota does not show in the figures.
        if refusal.or(log.failure()) == Some(&Refused::DiskFull) {
            log.free_space = 0;
            return u64::MAX;
        }
        log.free_space = disk.map_or(u64::MAX, |disk| disk.free);
        let wanted = (4 * log.options.segment_size()).min(disk.map_or(0, |disk| disk.total / 2));
        wanted.saturating_sub(log.free_space)
    }

    /// Finds out whether writes are still refused, even if no client is trying.
    fn review_refusal(&mut self) {
        let mut log = self.shared.log.lock();
        if let Some((_, bytes)) = log.last_refusal {
            let _ = log.admit(bytes);
        }
        drop(log);
        let refusal = self.shared.refusal();
        match &refusal {
            Some(refused) if !self.refusing => tracing::error!("refusing writes: {refused}"),
            None if self.refusing => tracing::info!("the journal takes writes again"),
            _ => {}
        }
        self.refusing = refusal.is_some();
    }
}

impl Shared {
    pub(super) fn save_manifest(&self, clean: bool) {
        if let Err(error) = self.store_manifest(clean) {
            tracing::warn!(%error, "cannot save the journal's cursors");
        }
    }

    /// `clean` says that everything is synced and nothing more will be written.
    fn store_manifest(&self, clean: bool) -> io::Result<()> {
        let mut stored = self.manifest.lock();
        let synced = self.durability.borrow().synced;
        let log = self.log.lock();
        // Even with `Fsync::Always`, a note is not synced before its write runs.
        let manifest = Manifest {
            version: manifest::VERSION,
            source: log.source,
            synced,
            unsynced_in_boot: (!clean).then(|| manifest::BOOT_ID.clone()),
            cursors: log.ledger.cursors(),
        };
        drop(log);
        if stored.as_ref() != Some(&manifest) {
            manifest.store(&self.dir)?;
            *stored = Some(manifest);
        }
        Ok(())
    }
}
