//! What must not grow with time.

use std::collections::BTreeMap;
use std::path::Path;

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
        // By DC, since slots change shards.
        let own_keys = world.backends.iter().map(|backend| {
            let count = |master: &Redis| master.ok("KEYS __twinspan:*").items().len();
            backend.shards().into_iter().map(count).sum()
        });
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
                highest(|proxy| size_of(&proxy.dir().join("journal"))),
            ),
            ("own keys", 16, own_keys.max()),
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

fn descriptors(proxy: &Proxy) -> usize {
    let directory = format!("/proc/{}/fd", proxy.process().pid());
    std::fs::read_dir(directory).unwrap().count()
}

fn size_of(directory: &Path) -> usize {
    let files = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let sizes = files.flat_map(|file| file.metadata().map(|data| data.len() as usize));
    sizes.sum()
}
