//! The commands that a server knows.

use foldhash::HashMap;

use super::{Handling, Spec};
use crate::resp::{Reply, Request};

#[derive(Debug)]
pub struct Catalog {
    /// The first is the unknown command.
    specs: Vec<Spec>,
    by_name: HashMap<Box<[u8]>, usize>,
    /// Nearly all names fit a number, which is much quicker to fold, hash and compare.
    by_short_name: HashMap<u128, usize>,
    entries: Vec<Entry>,
}

#[derive(Debug, Default)]
struct Entry {
    spec: usize,
    subcommands: Vec<(Box<str>, usize)>,
}

/// The last name that [`Catalog::lookup_next`] saw, if that alone decides its spec.
#[derive(Default)]
pub struct LastLookup<'a>(Option<(u128, &'a Spec)>);

impl Catalog {
    /// For the time before any server has answered: it knows only what the proxy handles itself.
    pub fn empty() -> Self {
        let mut catalog = Self {
            specs: vec![Spec::unknown()],
            by_name: HashMap::default(),
            by_short_name: HashMap::default(),
            entries: Vec::new(),
        };
        Handling::ALWAYS_KNOWN
            .iter()
            .for_each(|name| catalog.add(Spec::undescribed(name)));
        catalog
    }

    /// Reads the reply to `COMMAND`. `None` if it describes no command.
    pub fn from_reply(reply: Reply<'_>) -> Option<Self> {
        let mut catalog = Self::empty();
        let built_in = catalog.len();
        for entry in reply.items() {
            let subcommands = entry.item(9).into_iter().flat_map(Reply::items);
            [entry]
                .into_iter()
                .chain(subcommands)
                .filter_map(Spec::parse)
                .for_each(|spec| catalog.add(spec));
        }
        (catalog.len() > built_in).then_some(catalog)
    }

    fn add(&mut self, mut spec: Spec) {
        spec.index = self.specs.len();
        let (name, subcommand) = spec.name.split_once('|').unwrap_or((&spec.name, ""));
        let position = *self
            .by_name
            .entry(name.as_bytes().into())
            .or_insert_with(|| {
                self.entries.push(Entry::default());
                self.entries.len() - 1
            });
        self.by_short_name
            .extend(packed(name.as_bytes()).map(|packed| (packed, position)));
        let entry = &mut self.entries[position];
        if subcommand.is_empty() {
            entry.spec = spec.index;
        } else {
            entry
                .subcommands
                .retain(|(known, _)| **known != *subcommand);
            entry.subcommands.push((subcommand.into(), spec.index));
        }
        self.specs.push(spec);
    }

    /// An unknown subcommand gets its container's spec.
    #[inline]
    pub fn lookup(&self, request: Request<'_>) -> &Spec {
        self.entry(request.name())
            .map_or(&self.specs[0], |entry| self.spec_in(entry, request))
    }

    #[inline]
    fn spec_in(&self, entry: &Entry, request: Request<'_>) -> &Spec {
        let subcommand = entry
            .subcommands
            .iter()
            .find(|(name, _)| request.is(1, name));
        &self.specs[subcommand.map_or(entry.spec, |&(_, index)| index)]
    }

    /// As [`Self::lookup`], and quicker for a command that has the same name as the `last`.
    #[inline(always)]
    pub fn lookup_next<'a>(&'a self, request: Request<'_>, last: &mut LastLookup<'a>) -> &'a Spec {
        let name = request.short_name();
        if let Some((known, spec)) = last.0
            && name == Some(known)
        {
            return spec;
        }
        let Some(entry) = self.entry(request.name()) else {
            return &self.specs[0];
        };
        let spec = self.spec_in(entry, request);
        last.0 = name.zip(entry.subcommands.is_empty().then_some(spec));
        spec
    }

    /// The spec of a command without subcommands, by its name in any letter case.
    pub fn named(&self, name: &[u8]) -> &Spec {
        &self.specs[self.entry(name).map_or(0, |entry| entry.spec)]
    }

    #[inline]
    fn entry(&self, name: &[u8]) -> Option<&Entry> {
        let position = match packed(name) {
            Some(packed) => self.by_short_name.get(&packed),
            None => self.by_name.get(name.to_ascii_lowercase().as_slice()),
        };
        position.map(|&position| &self.entries[position])
    }

    /// The spec whose [`Spec::index`] this is.
    #[inline]
    pub fn at(&self, index: usize) -> &Spec {
        &self.specs[index]
    }

    /// All specs in the order of their indexes, the unknown command's included.
    pub fn specs(&self) -> &[Spec] {
        &self.specs
    }

    fn len(&self) -> usize {
        self.specs.len()
    }
}

/// A name of up to 15 bytes in lower case, behind its length.
#[inline]
fn packed(name: &[u8]) -> Option<u128> {
    let fold = |packed: u128, byte: &u8| packed << 8 | u128::from(byte.to_ascii_lowercase());
    (name.len() < size_of::<u128>()).then(|| name.iter().fold(name.len() as u128, fold))
}
