//! The journal's small file of cursors.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::{OpenError, Position, SourceId, segment};

const FILE: &str = "manifest.json";
pub const VERSION: u32 = 1;

/// How far one reader has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The reader needs nothing before this. On disk it may be a second behind.
    pub confirmed: Position,
    /// The most that `confirmed` has ever been, since that can go back.
    #[serde(default)]
    pub furthest: Position,
    /// Nothing before this is owed: the reader joined here, or its backlog was dropped.
    pub floor: Position,
    /// The backlog was dropped, and the reader has yet to act on that.
    pub dropped: bool,
    /// The position that the reader last stored at the other end, and expects to find there.
    pub stored: Option<Position>,
    /// The other end has yet to be told how far the records have been reported to it.
    #[serde(default)]
    pub unreported: bool,
}

/// Replaced as a whole. Losing it loses no record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub version: u32,
    pub source: SourceId,
    /// The segments reach at least this far.
    pub synced: Position,
    /// The boot of the machine whose page cache may hold entries that the disk lacks.
    pub unsynced_in_boot: Option<String>,
    pub cursors: BTreeMap<String, Cursor>,
}

impl Manifest {
    /// Nothing if the file is missing or damaged.
    pub fn load(dir: &Path) -> Result<Option<Self>, OpenError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let file = dir.join(FILE);
        let bytes = match fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.map_err(OpenError::at(&file))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { version }) if version != VERSION => {
                Err(OpenError::Version { file, version })
            }
            _ => Ok(serde_json::from_slice(&bytes)
                .inspect_err(|error| tracing::warn!(%error, "{} is damaged", file.display()))
                .ok()),
        }
    }

    pub fn store(&self, dir: &Path) -> io::Result<()> {
        let draft = dir.join(FILE).with_extension("new");
        let mut file = segment::private_file().open(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.sync_data()?;
        fs::rename(draft, dir.join(FILE))?;
        // Or a power cut could bring back the last one, which may say that all was synced.
        segment::sync_names(dir)
    }
}

/// Names this boot of the machine. It is empty where the system does not say.
pub static BOOT_ID: LazyLock<String> = LazyLock::new(|| {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.unwrap_or_default().trim().to_owned()
});
