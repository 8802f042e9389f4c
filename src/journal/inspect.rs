//! Looks at a journal without opening it: nothing is locked, cut or changed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use super::manifest::Manifest;
use super::scan::{BULK, Bytes, Found, Scanner};
use super::segment::{self, Segment};
use super::{Cursor, Damage, Entry, OpenError, Position, SourceId, recovery};

/// A journal's files as they are now.
pub struct Inspection {
    /// Missing if the directory holds no journal.
    pub source: Option<SourceId>,
    pub segments: Vec<Segment>,
    pub cursors: BTreeMap<String, Cursor>,
}

impl Inspection {
    pub fn of(dir: &Path) -> Result<Self, OpenError> {
        let manifest = Manifest::load(dir)?;
        let segments = segment::list(dir)?;
        let source = recovery::source_of(&segments)?;
        Ok(Self {
            source: source.or(manifest.as_ref().map(|manifest| manifest.source)),
            segments,
            cursors: manifest
                .map(|manifest| manifest.cursors)
                .unwrap_or_default(),
        })
    }

    /// Shows `visit` each entry and each damaged stretch of one segment, in order.
    pub fn walk(
        &self,
        segment: &Segment,
        visit: impl FnMut(Result<Entry<'_>, Damage>),
    ) -> io::Result<()> {
        let source = self.source.unwrap_or(SourceId(0));
        walk(File::open(&segment.path)?, segment, source, visit)
    }
}

/// Like [`Inspection::walk`], for any bytes that claim to be a segment.
pub fn walk_bytes(bytes: &[u8], visit: impl FnMut(Result<Entry<'_>, Damage>)) -> io::Result<()> {
    let header = segment::Header::decode(bytes).ok().flatten();
    let segment = Segment {
        path: "(memory)".into(),
        number: header.map_or(1, |header| header.number),
        size: u32::try_from(bytes.len()).unwrap_or(u32::MAX),
        header,
    };
    let source = header.map_or(SourceId(0), |header| header.source);
    walk(bytes, &segment, source, visit)
}

fn walk(
    bytes: impl Bytes,
    segment: &Segment,
    source: SourceId,
    mut visit: impl FnMut(Result<Entry<'_>, Damage>),
) -> io::Result<()> {
    let size = segment.size;
    let scanner = Scanner {
        bytes,
        source,
        size,
    };
    let damage = |offset, what, resume| Damage {
        file: segment.path.clone(),
        offset,
        what,
        resume,
    };
    let mut at = segment.start();
    if segment.header.is_none() && size > 0 {
        visit(Err(damage(0, "the file's header is not intact".into(), at)));
    }
    loop {
        match scanner.scan(at, BULK)? {
            Found::Entries(chunk) => {
                chunk.entries().map(Ok).for_each(&mut visit);
                at = chunk.end();
            }
            Found::Damage { what, next } => {
                let resume = next.unwrap_or(Position { offset: size, ..at });
                visit(Err(damage(at.offset, what, resume)));
                at = resume;
            }
            Found::End => return Ok(()),
        }
    }
}
