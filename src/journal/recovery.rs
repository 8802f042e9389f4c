//! Finds out how the last process left the journal.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::Path;

use super::frame::{Kind, Place};
use super::manifest::{self, Cursor, Manifest};
use super::scan::{BULK, Found, Scanner};
use super::segment::{self, Segment};
use super::{OpenError, Position, SourceId};

pub struct Recovered {
    pub source: SourceId,
    pub segments: Vec<Segment>,
    pub end: Position,
    pub cursors: BTreeMap<String, Cursor>,
    pub open_notes: BTreeMap<Place, Vec<u8>>,
    pub loss: Option<String>,
}

/// Reads the segments' headers, and only the newest entries.
pub fn recover(dir: &Path) -> Result<Recovered, OpenError> {
    let manifest = Manifest::load(dir)?;
    let mut segments = segment::list(dir)?;
    // A crash can come between making a file and writing its header.
    while let Some(blank) =
        segments.pop_if(|last| last.header.is_none() && last.size <= segment::HEADER_LEN)
    {
        fs::remove_file(&blank.path).map_err(OpenError::at(&blank.path))?;
    }
    let source = source_of(&segments)?
        .or(manifest.as_ref().map(|manifest| manifest.source))
        .unwrap_or_else(SourceId::random);
    let manifest = manifest.filter(|manifest| manifest.source == source);

    let newest_header = segments.iter().rev().find_map(|segment| segment.header);
    let oldest_open = newest_header.map_or(0, |header| header.oldest_open);
    let mut recovered = Recovered {
        source,
        segments: Vec::new(),
        end: Position::default(),
        cursors: BTreeMap::new(),
        open_notes: BTreeMap::new(),
        loss: None,
    };
    let last = segments.last().map(|segment| segment.number);
    for mut segment in segments {
        if segment.number >= oldest_open {
            let is_last = Some(segment.number) == last;
            let result = recovered.replay(&mut segment, is_last);
            result.map_err(OpenError::at(&segment.path))?;
        }
        recovered.segments.push(segment);
    }
    if let Some(manifest) = manifest {
        recovered.compare_with(manifest, dir);
    }
    Ok(recovered)
}

pub fn source_of(segments: &[Segment]) -> Result<Option<SourceId>, OpenError> {
    let mut source = None;
    for segment in segments {
        if let Some(header) = segment.header
            && *source.get_or_insert(header.source) != header.source
        {
            return Err(OpenError::Foreign(segment.path.clone()));
        }
    }
    Ok(source)
}

impl Recovered {
    /// Collects open notes and cuts off a torn tail. Other damage is left for readers to report.
    fn replay(&mut self, segment: &mut Segment, is_last: bool) -> io::Result<()> {
        let scanner = Scanner {
            bytes: File::open(&segment.path)?,
            source: self.source,
            size: segment.size,
        };
        let mut at = segment.start();
        if segment.header.is_none() {
            at.items = self.end.items;
        }
        loop {
            match scanner.scan(at, BULK)? {
                Found::Entries(chunk) => {
                    for entry in chunk.entries() {
                        if entry.kind == Kind::Note {
                            let place = (entry.start.segment, entry.start.offset);
                            self.open_notes.insert(place, entry.payload.to_vec());
                        } else if let Some(note) = entry.closes {
                            self.open_notes.remove(&note);
                        }
                    }
                    at = chunk.end();
                }
                Found::Damage {
                    next: Some(next), ..
                } => at = next,
                Found::Damage { next: None, .. } if is_last => break cut(segment, at.offset),
                Found::Damage { next: None, .. } | Found::End => break,
            }
        }
        self.end = at;
        if is_last {
            // This also gives back the space that was claimed and not used.
            let file = OpenOptions::new().write(true).open(&segment.path)?;
            file.set_len(segment.size.into())?;
        }
        // What a killed process left in the page cache is about to count as synced.
        scanner.bytes.sync_data()
    }

    fn compare_with(&mut self, manifest: Manifest, dir: &Path) {
        if manifest.synced.items > self.end.items {
            let file = segment::path(dir, manifest.synced.segment);
            let count = manifest.synced.items - self.end.items;
            self.loss = Some(format!(
                "the journal lost its last {count} writes: {} should reach offset {}",
                file.display(),
                manifest.synced.offset
            ));
        } else if manifest
            .unsynced_in_boot
            .is_some_and(|then| then != *manifest::BOOT_ID || then.is_empty())
        {
            let loss = "the machine went down, so the journal may have lost its last writes";
            self.loss = Some(loss.to_owned());
        }
        self.end.segment = self.end.segment.max(manifest.synced.segment);
        self.end.items = self.end.items.max(manifest.synced.items);
        self.cursors = manifest.cursors;
    }
}

fn cut(segment: &mut Segment, offset: u32) {
    tracing::warn!(
        file = %segment.path.display(),
        offset,
        bytes = segment.size - offset,
        "cut off the journal's torn tail"
    );
    segment.size = offset;
}
