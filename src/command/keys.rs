//! Which arguments of a command are keys.

use std::iter::StepBy;
use std::ops::Range;
use std::slice;

use crate::resp::{Reply, Request};

/// One run of keys, as a key specification in the `COMMAND` reply describes it.
#[derive(Clone, Debug)]
pub(super) struct KeyRun {
    begin: Begin,
    extent: Extent,
}

#[derive(Clone, Debug)]
enum Begin {
    Index(usize),
    /// After this word, searched for from `from` on; backwards from the end if that is negative.
    Keyword {
        word: String,
        from: i64,
    },
}

#[derive(Clone, Copy, Debug)]
enum Extent {
    /// `last` counts from the first key, or from the end if negative. With `share` above 1, only
    /// that fraction of the remaining arguments are keys.
    Range {
        last: i64,
        step: usize,
        share: usize,
    },
    /// The number of keys is itself an argument.
    Counted {
        count_at: usize,
        first: usize,
        step: usize,
    },
}

impl KeyRun {
    /// `None` if the server cannot describe where the keys are.
    pub fn parse(spec: Reply<'_>) -> Option<Self> {
        let begin = spec.field("begin_search")?.field("spec")?;
        let extent = spec.field("find_keys")?.field("spec")?;
        let size = |map: Reply<'_>, name| usize::try_from(map.field(name)?.int()?).ok();
        let begin = match size(begin, "index") {
            Some(index) => Begin::Index(index),
            None => Begin::Keyword {
                word: begin.field("keyword")?.text()?.to_owned(),
                from: begin.field("startfrom")?.int()?,
            },
        };
        let step = size(extent, "keystep")?.max(1);
        let extent = match size(extent, "keynumidx") {
            Some(count_at) => Extent::Counted {
                count_at,
                first: size(extent, "firstkey")?,
                step,
            },
            None => Extent::Range {
                last: extent.field("lastkey")?.int()?,
                step,
                share: size(extent, "limit")?,
            },
        };
        Some(Self { begin, extent })
    }

    /// From the first, last and step that servers before 7.0 give.
    pub fn legacy(first: i64, last: i64, step: i64) -> Option<Self> {
        let begin = Begin::Index(usize::try_from(first).ok().filter(|&first| first > 0)?);
        let last = if last < 0 { last } else { last - first };
        let step = usize::try_from(step).ok()?.max(1);
        Some(Self {
            begin,
            extent: Extent::Range {
                last,
                step,
                share: 0,
            },
        })
    }

    /// The one key after the last `word`.
    pub fn after_last(word: &str) -> Self {
        let begin = Begin::Keyword {
            word: word.to_owned(),
            from: -2,
        };
        Self {
            begin,
            extent: Extent::Range {
                last: 0,
                step: 1,
                share: 0,
            },
        }
    }

    /// The key's position, if this run is always exactly one key in one place.
    pub fn fixed_position(&self) -> Option<usize> {
        match (&self.begin, self.extent) {
            (Begin::Index(index), Extent::Range { last: 0, .. }) => Some(*index),
            _ => None,
        }
    }

    fn positions(&self, request: Request<'_>) -> Option<StepBy<Range<usize>>> {
        let len = request.len();
        let start = match &self.begin {
            Begin::Index(index) => *index,
            Begin::Keyword { word, from } => {
                let distance = from.unsigned_abs() as usize;
                let is_word = |&index: &usize| request.is(index, word);
                1 + match from {
                    0.. => (distance..len).find(is_word)?,
                    _ => (2..=len.checked_sub(distance)?).rfind(is_word)?,
                }
            }
        };
        let (first, end, step) = match self.extent {
            Extent::Range {
                last: last @ 0..,
                step,
                ..
            } => (start, start + last as usize + 1, step),
            Extent::Range { last, step, share } => {
                let end = start + len.checked_sub(start)? / share.max(1) + 1;
                (start, end.checked_sub(last.unsigned_abs() as usize)?, step)
            }
            Extent::Counted {
                count_at,
                first,
                step,
            } => {
                let count = usize::try_from(request.int(start + count_at)?).ok()?;
                (
                    start + first,
                    count.saturating_mul(step).saturating_add(start + first),
                    step,
                )
            }
        };
        Some((first..end.min(len)).step_by(step))
    }
}

/// The keys of one command.
#[derive(Clone)]
pub struct Keys<'a> {
    request: Request<'a>,
    /// The only key, for the many commands that have one.
    only: Option<&'a [u8]>,
    runs: slice::Iter<'a, KeyRun>,
    current: Option<StepBy<Range<usize>>>,
}

impl<'a> Keys<'a> {
    #[inline]
    pub(super) fn new(request: Request<'a>, only: Option<usize>, runs: &'a [KeyRun]) -> Self {
        match only {
            Some(position) => Self {
                request,
                only: request.get(position),
                runs: [].iter(),
                current: None,
            },
            None => Self {
                request,
                only: None,
                runs: runs.iter(),
                current: None,
            },
        }
    }
}

impl<'a> Iterator for Keys<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if let Some(key) = self.only.take() {
            return Some(key);
        }
        loop {
            if let Some(position) = self.current.as_mut().and_then(Iterator::next) {
                return self.request.get(position);
            }
            self.current = self.runs.next()?.positions(self.request);
        }
    }
}
