//! Opens a journal for writing.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::ledger::Ledger;
use super::log::Log;
use super::upkeep::Upkeep;
use super::{Journal, Note, OpenError, Options, Shared, recovery, segment};

/// Disk space that is set aside for the next start. A proxy must be able to start on a full disk,
/// because only delivering its backlog can empty that.
const RESERVE: usize = 64 << 10;

/// What the last process left undone.
#[derive(Debug, Default)]
pub struct Recovery {
    /// The notes that no record closed, with their payloads. They stay open until they are closed.
    pub open_notes: Vec<(Note, Vec<u8>)>,
    /// Why entries may be missing from the end.
    pub loss: Option<String>,
}

impl Journal {
    /// Opens the journal in `dir`, making it if need be. The time does not grow with the backlog.
    pub fn open(dir: &Path, options: Options) -> Result<(Self, Recovery), OpenError> {
        make_dir(dir).map_err(OpenError::at(dir))?;
        let lock = lock(dir)?;
        let found = recovery::recover(dir)?;

        let mut ledger = Ledger::default();
        for segment in &found.segments {
            ledger.push_segment(segment.start(), segment.size);
        }
        let number = first_segment_after(found.end.segment);
        let path = segment::path(dir, number);
        let reserve = dir.join("reserve");
        let _missing_at_first = fs::remove_file(&reserve);
        let file = Arc::new(segment::create(dir, number).map_err(OpenError::at(&path))?);
        let mut log = Log::new(found.source, options, ledger, file.clone(), found.end);
        log.notes = found.open_notes.keys().map(|&place| (place, 0)).collect();
        log.switch_to(file, number).map_err(OpenError::at(&path))?;
        let _as_much_as_fits = fs::write(&reserve, [0; RESERVE]);
        for (name, &cursor) in &found.cursors {
            log.ledger.insert(name, cursor, Instant::now());
        }

        let shared = Arc::new(Shared {
            dir: dir.to_owned(),
            written: watch::Sender::new(log.written),
            durability: watch::Sender::default(),
            log: Mutex::new(log),
            manifest: Mutex::default(),
            work: Condvar::new(),
        });
        let mut upkeep = Upkeep::new(shared.clone());
        upkeep.sync();
        upkeep.measure_disk();
        let thread = std::thread::Builder::new().name("journal".into());
        let thread = thread.spawn(|| upkeep.run()).map_err(OpenError::at(dir))?;
        let journal = Self {
            shared,
            source: found.source,
            upkeep: Mutex::new(Some(thread)),
            _lock: lock,
        };
        let notes = found.open_notes.into_iter();
        let recovery = Recovery {
            open_notes: notes
                .map(|(place, payload)| (Note(place), payload))
                .collect(),
            loss: found.loss,
        };
        Ok((journal, recovery))
    }
}

/// Makes `dir` and its missing parents, so that they survive a power cut.
fn make_dir(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|dir| !dir.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
    let mut parents = dir.ancestors().skip(1).take(missing);
    parents.try_for_each(segment::sync_names)
}

fn lock(dir: &Path) -> Result<File, OpenError> {
    let path = dir.join("lock");
    let file = segment::private_file()
        .open(&path)
        .map_err(OpenError::at(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(OpenError::Locked(dir.to_owned())),
        Err(TryLockError::Error(error)) => Err(OpenError::Io { path, error }),
    }
}

/// Each process writes to a new segment, numbered from the clock. So a position that a reader has
/// seen is not used again, even if the journal lost its end or was restored from a backup.
fn first_segment_after(last: u32) -> u32 {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let seconds = u32::try_from(now.as_secs()).unwrap_or_default();
    seconds.max(last.saturating_add(1))
}
