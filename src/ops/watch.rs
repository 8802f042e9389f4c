//! Noticing that the configuration, or a file that it names, has changed.
//!
//! The files' content is polled. That sees a save in place, a rename, Kubernetes' symlink swap and
//! a change on a network volume alike, which no kind of file event does.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use crate::config::LARGEST_FILE;

pub const POLL: Duration = Duration::from_millis(150);

/// Polls for which a change must hold still, so that a save in progress is not read.
const SETTLE: u32 = 2;
/// The same for a file that only lost its last lines, which is how a slow save looks.
const SETTLE_WHEN_SHORTER: u32 = 20;

/// The bytes of the configuration and then of the files it names; `None` for an unreadable one.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Contents(Vec<Option<Vec<u8>>>);

impl Contents {
    pub fn read(files: &[PathBuf]) -> Contents {
        let read = |path: &PathBuf| {
            let mut bytes = Vec::new();
            // Reading a pipe, such as `--config <(...)`, a second time would wait for ever.
            path.is_file().then_some(())?;
            File::open(path)
                .ok()?
                .take(LARGEST_FILE)
                .read_to_end(&mut bytes)
                .ok()?;
            Some(bytes)
        };
        Contents(files.iter().map(read).collect())
    }

    pub fn and(mut self, more: &[PathBuf]) -> Contents {
        self.0.append(&mut Contents::read(more).0);
        self
    }

    fn configuration(&self) -> &[u8] {
        self.0
            .first()
            .and_then(Option::as_deref)
            .unwrap_or_default()
    }

    /// What is missing from the configuration, if it is only the beginning of the one in `whole`.
    fn lost_ending<'a>(&self, whole: &'a Contents) -> Option<&'a [u8]> {
        let lost = whole.configuration().strip_prefix(self.configuration())?;
        (!lost.trim_ascii().is_empty()).then_some(lost)
    }

    /// Whether the configuration is the one in `whole`, cut off within a line.
    pub fn is_cut_from(&self, whole: &Contents) -> bool {
        let at_line_end = |lost: &[u8]| {
            let ends = |byte: Option<&u8>| matches!(byte, Some(b'\r' | b'\n' | 0));
            ends(self.configuration().last()) || ends(lost.first())
        };
        self.lost_ending(whole)
            .is_some_and(|lost| !at_line_end(lost))
    }
}

/// Decides from successive readings when to reload.
#[derive(Default)]
pub struct Watch {
    tried: Contents,
    latest: Contents,
    still_for: u32,
}

impl Watch {
    /// These contents were loaded, or refused; either way they call for no further reload.
    pub fn tried(&mut self, contents: Contents) {
        self.tried = contents;
    }

    /// Takes one reading, and tells whether to reload now.
    pub fn observe(&mut self, contents: Contents) -> bool {
        self.still_for = if contents == self.latest {
            self.still_for.saturating_add(1)
        } else {
            0
        };
        self.latest = contents;
        let settle = match self.latest.lost_ending(&self.tried) {
            Some(_) => SETTLE_WHEN_SHORTER,
            None => SETTLE,
        };
        self.latest != self.tried && self.still_for >= settle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(text: &str) -> Contents {
        Contents(vec![Some(text.into())])
    }

    fn polls_until_reload(old: &str, new: &str) -> Option<u32> {
        let mut watch = Watch::default();
        watch.tried(file(old));
        (0..100).find(|_| watch.observe(file(new)))
    }

    #[test]
    fn a_change_must_hold_still_and_a_shortened_file_for_longer() {
        assert_eq!(polls_until_reload("a: 1\nb: 2\n", "a: 1\nb: 2\n"), None);
        assert_eq!(
            polls_until_reload("a: 1\nb: 2\n", "a: 1\nb: 3\n"),
            Some(SETTLE)
        );
        assert_eq!(
            polls_until_reload("a: 1\nb: 2\n", "a: 1\n"),
            Some(SETTLE_WHEN_SHORTER)
        );
    }

    #[test]
    fn a_file_that_keeps_growing_is_not_read() {
        let mut watch = Watch::default();
        assert!((1..100).all(|length| !watch.observe(file(&"#".repeat(length)))));
    }

    #[test]
    fn only_a_cut_within_a_line_is_taken_for_damage() {
        let whole = file("a: 1\nb: 6379\n");
        assert!(file("a: 1\nb: 63").is_cut_from(&whole));
        for intended in ["a: 1\n", "a: 1", "a: 1\nb: 6379", "a: 1\nb: 63\n"] {
            assert!(!file(intended).is_cut_from(&whole), "{intended:?}");
        }
    }
}
