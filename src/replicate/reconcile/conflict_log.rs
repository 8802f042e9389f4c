//! The files that keep values which repairs replace: one JSON object on each line.

use std::io::{self, BufRead, BufReader, SeekFrom};
use std::path::{Path, PathBuf};

use serde::Serialize;
use tokio::fs::{self, File, OpenOptions};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, BufWriter};

use super::conflict::{Conflict, Piece};
use super::stored;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Log {
    /// Values that lost against another DC's write.
    Conflicts,
    /// Values that no known write had made. They are kept apart, since a scan can replace many.
    Overwritten,
}

pub enum Line {
    Conflict(Conflict),
    Piece(Piece),
    /// Torn by a crash, or in another version of the format.
    Unreadable,
}

impl Log {
    /// The older file, and the one in use.
    fn files(self, dir: &Path) -> [PathBuf; 2] {
        let name = match self {
            Self::Conflicts => "conflicts",
            Self::Overwritten => "overwritten",
        };
        [
            dir.join(format!("{name}.1.jsonl")),
            dir.join(format!("{name}.jsonl")),
        ]
    }

    /// Opens it for appending, after moving it aside if it has reached `limit` bytes.
    pub(super) async fn open(self, dir: &Path, limit: u64) -> io::Result<Writer> {
        let [older, path] = self.files(dir);
        if fs::metadata(&path)
            .await
            .is_ok_and(|file| file.len() >= limit)
        {
            fs::rename(&path, older).await?;
        }
        let mut options = OpenOptions::new();
        let mut file = options
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)
            .await?;
        if file.metadata().await?.len() == 0 {
            File::open(dir).await?.sync_all().await?;
        } else {
            file.seek(SeekFrom::End(-1)).await?;
            if file.read_u8().await? != b'\n' {
                file.write_all(b"\n").await?;
            }
        }
        Ok(Writer(BufWriter::with_capacity(256 << 10, file)))
    }

    /// Shows every line to `visit`, oldest first.
    pub fn read(self, dir: &Path, mut visit: impl FnMut(Line) -> io::Result<()>) -> io::Result<()> {
        for path in self.files(dir) {
            let file = match std::fs::File::open(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                file => file?,
            };
            for line in BufReader::new(file).split(b'\n') {
                let line = line?;
                let conflict = stored::parse(&line).map(Line::Conflict);
                let known = conflict.or_else(|| stored::parse(&line).map(Line::Piece));
                visit(known.unwrap_or(Line::Unreadable))?;
            }
        }
        Ok(())
    }
}

pub(super) struct Writer(BufWriter<File>);

impl Writer {
    pub async fn append(&mut self, line: &(impl Serialize + Sync)) -> io::Result<()> {
        let mut bytes = stored::encode(line);
        bytes.push(b'\n');
        self.0.write_all(&bytes).await
    }

    /// Returns once the disk has it.
    pub async fn close(mut self) -> io::Result<()> {
        self.0.flush().await?;
        self.0.get_ref().sync_data().await
    }
}
