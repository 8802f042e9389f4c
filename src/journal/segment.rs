//! The journal's files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::frame::{u32_at, u64_at};
use super::{OpenError, Position, SourceId};

pub const HEADER_LEN: u32 = 40;
const MAGIC: &[u8; 8] = b"TWSPJRNL";
const VERSION: u32 = 1;
const EXTENSION: &str = "seg";

/// The start of a segment's file. Numbers are little-endian.
///
/// ```text
///  0  "TWSPJRNL"                     24  items before this segment           u64
///  8  format version   u32           32  oldest segment with an open note    u32
/// 12  segment number   u32           36  CRC-32 of bytes 0..36               u32
/// 16  source id        u64
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub number: u32,
    pub source: SourceId,
    pub items_before: u64,
    /// Recovery reads from here on, and never needs the backlog before it.
    pub oldest_open: u32,
}

impl Header {
    pub fn encode(&self) -> [u8; HEADER_LEN as usize] {
        let mut bytes = [0; HEADER_LEN as usize];
        bytes[..8].copy_from_slice(MAGIC);
        bytes[8..12].copy_from_slice(&VERSION.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.number.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.source.0.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.items_before.to_le_bytes());
        bytes[32..36].copy_from_slice(&self.oldest_open.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..36]);
        bytes[36..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Nothing if the header is damaged, and the version if that is not ours.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, u32> {
        let intact = bytes.len() >= HEADER_LEN as usize
            && bytes.starts_with(MAGIC)
            && u32_at(bytes, 36) == crc32fast::hash(&bytes[..36]);
        if !intact {
            return Ok(None);
        }
        match u32_at(bytes, 8) {
            VERSION => Ok(Some(Self {
                number: u32_at(bytes, 12),
                source: SourceId(u64_at(bytes, 16)),
                items_before: u64_at(bytes, 24),
                oldest_open: u32_at(bytes, 32),
            })),
            other => Err(other),
        }
    }
}

/// A segment as it was found on disk.
#[derive(Clone, Debug)]
pub struct Segment {
    pub path: PathBuf,
    pub number: u32,
    pub size: u32,
    pub(super) header: Option<Header>,
}

impl Segment {
    /// The position of the first entry. Without a header, no count of items is expected of it.
    pub fn start(&self) -> Position {
        Position {
            segment: self.number,
            offset: HEADER_LEN,
            items: self.header.map_or(u64::MAX, |header| header.items_before),
        }
    }
}

pub fn path(dir: &Path, number: u32) -> PathBuf {
    dir.join(format!("{number:010}.{EXTENSION}"))
}

/// The segments in `dir`, oldest first.
pub fn list(dir: &Path) -> Result<Vec<Segment>, OpenError> {
    let mut segments = Vec::new();
    for entry in fs::read_dir(dir).map_err(OpenError::at(dir))? {
        let file = entry.map_err(OpenError::at(dir))?.path();
        let number = file
            .file_stem()
            .and_then(|stem| stem.to_str()?.parse().ok());
        let Some(number) = number.filter(|&number| file == path(dir, number)) else {
            continue;
        };
        let (size, start) = match read_start(&file) {
            // A running proxy has just removed it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            result => result.map_err(OpenError::at(&file))?,
        };
        let header = Header::decode(&start).map_err(|version| OpenError::Version {
            file: file.clone(),
            version,
        })?;
        segments.push(Segment {
            path: file,
            number,
            size,
            header: header.filter(|header| header.number == number),
        });
    }
    segments.sort_by_key(|segment| segment.number);
    Ok(segments)
}

fn read_start(path: &Path) -> io::Result<(u32, Vec<u8>)> {
    let file = File::open(path)?;
    let size = u32::try_from(file.metadata()?.len()).unwrap_or(u32::MAX);
    let mut start = Vec::new();
    file.take(HEADER_LEN.into()).read_to_end(&mut start)?;
    Ok((size, start))
}

/// Options for a file that holds users' data.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

/// Makes an empty file whose name survives a power cut.
pub fn create(dir: &Path, number: u32) -> io::Result<File> {
    let file = private_file().open(path(dir, number))?;
    sync_names(dir)?;
    Ok(file)
}

/// Makes the names in `dir` survive a power cut. Syncing a file does not do so for its name.
pub fn sync_names(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// Claims disk space for bytes `from..to`, so that writing them cannot find the disk full.
pub fn allocate(file: &File, from: u64, to: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, from, to - from) {
        Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::NOSYS) => {}
        result => return Ok(result?),
    }
    // Where nothing can be claimed, leave a margin for the disk's other users.
    const MARGIN: u64 = 16 << 20;
    if Disk::under(file)?.free < to - from + MARGIN {
        return Err(io::ErrorKind::StorageFull.into());
    }
    Ok(())
}

/// A file system's bytes.
#[derive(Clone, Copy)]
pub struct Disk {
    pub free: u64,
    pub total: u64,
}

impl Disk {
    pub fn under(file: &File) -> io::Result<Self> {
        let disk = rustix::fs::fstatvfs(file)?;
        Ok(Self {
            free: disk.f_bavail.saturating_mul(disk.f_frsize),
            total: disk.f_blocks.saturating_mul(disk.f_frsize),
        })
    }
}
