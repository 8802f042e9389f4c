//! What must not grow with time.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::backend::Backend;
use super::world::World;
use crate::support::*;

const MIB: usize = 1 << 20;

/// The samples of each gauge, and the growth that is noise for it.
#[derive(Default)]
pub struct Gauges(BTreeMap<(&'static str, usize), Vec<usize>>);

impl Gauges {
    /// Records the highest value among the proxies or DCs. It needs Linux's `/proc`.
    pub fn sample(&mut self, world: &World) {
        let highest = |gauge: fn(&Proxy) -> usize| world.proxies.iter().flatten().map(gauge).max();
        let own_keys = Vec::from_iter(world.backends.iter().map(OwnKeys::of));
        let most = |gauge: fn(&OwnKeys) -> usize| own_keys.iter().map(gauge).max();
        for (name, noise, value) in [
            (
                "resident bytes",
                8 * MIB,
                highest(|proxy| proxy.process().memory("VmRSS").unwrap()),
            ),
            ("descriptors", 16, highest(descriptors)),
            (
                "journal bytes",
                MIB,
                highest(|proxy| size_of_segments(&proxy.dir().join("journal"))),
            ),
            ("checkpoints of one source", 4, most(OwnKeys::of_one_source)),
            (
                "streams with checkpoints",
                4,
                most(|keys| keys.streams.len()),
            ),
            ("other own keys", 4, most(|keys| keys.others)),
        ] {
            self.0.entry((name, noise)).or_default().extend(value);
        }
    }

    /// Compares the medians of the second and the last quarter.
    pub fn growing(mut self) -> Vec<&'static str> {
        let mut grown = Vec::new();
        for ((name, noise), samples) in &mut self.0 {
            let quarter = samples.len().div_ceil(4);
            let median = |chunk: &mut [usize]| *chunk.select_nth_unstable(chunk.len() / 2).1;
            let medians: Vec<_> = samples.chunks_mut(quarter).map(median).collect();
            println!("{name}, by quarter: {medians:?}");
            if medians[3] > medians[1] + noise {
                grown.push(*name);
            }
        }
        grown
    }
}

/// Twinspan's keys in one DC, by kind.
///
/// Their sum says little. It rises for good when a proxy first captures, which can be late in a
/// run, and swings with the streams that wait to be removed.
#[derive(Default)]
struct OwnKeys {
    /// How many checkpoints each source has.
    sources: BTreeMap<String, usize>,
    streams: BTreeSet<String>,
    others: usize,
}

impl OwnKeys {
    fn of(backend: &Backend) -> Self {
        let mut keys = Self::default();
        let names = |master: &Redis| master.ok("KEYS __twinspan:*").texts();
        for name in backend.shards().into_iter().flat_map(names) {
            match name.split(':').collect::<Vec<_>>()[1..] {
                ["checkpoint", source, ..] => *keys.sources.entry(source.into()).or_default() += 1,
                ["stream", id, ..] => _ = keys.streams.insert(id.into()),
                _ => keys.others += 1,
            }
        }
        keys
    }

    fn of_one_source(&self) -> usize {
        self.sources.values().copied().max().unwrap_or(0)
    }
}

/// Once the faults are over, every checkpoint must be a proxy's or a present master's.
pub fn assert_no_checkpoint_is_left_behind(world: &World) {
    let proxies = world.proxies.iter().flatten().count();
    wait_for(|| {
        let masters = world.backends.iter().flat_map(Backend::shards);
        let named: String = masters.map(|it| it.ok("INFO replication").text()).collect();
        for keys in world.backends.iter().map(OwnKeys::of) {
            assert!(keys.sources.len() <= proxies, "{:?}", keys.sources);
            if let Some(id) = keys.streams.iter().find(|id| !named.contains(*id)) {
                return Err(format!("stream {id} has ended, and has checkpoints"));
            }
        }
        Ok(())
    });
}

fn descriptors(proxy: &Proxy) -> usize {
    let directory = format!("/proc/{}/fd", proxy.process().pid());
    std::fs::read_dir(directory).unwrap().count()
}

/// The conflict logs beside them are meant to grow, up to a limit of their own.
fn size_of_segments(directory: &Path) -> usize {
    let files = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let files = files.filter(|file| file.path().extension().is_some_and(|end| end == "seg"));
    let sizes = files.flat_map(|file| file.metadata().map(|data| data.len() as usize));
    sizes.sum()
}
