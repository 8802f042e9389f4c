//! What can go wrong with a journal.

use std::io;
use std::path::{Path, PathBuf};

use super::Position;

/// Why a journal cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the journal in {} is in use by another process; give each proxy its own dual_write.journal.dir",
        .0.display()
    )]
    Locked(PathBuf),
    #[error("{} has format version {version}, which this release cannot read", file.display())]
    Version { file: PathBuf, version: u32 },
    #[error("{} belongs to another journal than the files before it; move it away", .0.display())]
    Foreign(PathBuf),
    #[error("cannot use {}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
}

impl OpenError {
    pub(super) fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Io {
            path: path.to_owned(),
            error,
        }
    }
}

/// Why the journal takes no more for now.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("the journal is full: DC {waiting_for} has yet to confirm {backlog} bytes")]
    Full { backlog: u64, waiting_for: String },
    #[error("the write is too large for the journal")]
    TooLarge,
    #[error("the journal's disk is full")]
    DiskFull,
    #[error("the journal cannot be written: {0}")]
    Failed(String),
}

impl From<io::Error> for Refused {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Failed(error.to_string()),
        }
    }
}

/// A stretch of the journal that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the journal is damaged in {} at offset {offset}: {what}", file.display())]
pub struct Damage {
    pub file: PathBuf,
    pub offset: u32,
    pub what: String,
    /// Where good entries go on.
    pub resume: Position,
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Damaged(#[from] Damage),
    /// Trying again may help.
    #[error("cannot read {}: {error}", file.display())]
    Io { file: PathBuf, error: io::Error },
}
