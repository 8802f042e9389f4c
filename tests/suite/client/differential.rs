//! The same seeded commands, sent to Redis directly and through the proxy, get the same replies.

use super::{Mode, Site};
use crate::support::*;

in_both_modes!(
    connections_that_take_turns_get_equal_replies,
    concurrent_pipelines_get_equal_replies,
);

const CONNECTION_STATE: &str = "
(WATCH $any ($any|)|UNWATCH)
(CLIENT SETNAME $member|CLIENT GETNAME|KEYS string:*|PUBLISH $member $value)
";

/// Short timeouts of blocking commands are noticed quickly.
fn servers() -> RedisBuilder {
    Redis::builder().config("hz 500")
}

/// One client of each side, which are sent the same.
struct Pair {
    direct: Client,
    proxied: Client,
    /// The commands of an open transaction, whose results come with EXEC.
    queued: Vec<Args>,
}

impl Pair {
    fn new(direct: Client, proxied: Client, protocol: u64) -> Self {
        let mut pair = Self {
            direct,
            proxied,
            queued: Vec::new(),
        };
        pair.direct.ok(format!("HELLO {protocol}"));
        pair.proxied.ok(format!("HELLO {protocol}"));
        pair
    }

    fn compare(&mut self, commands: &[Args], seed: u64) {
        let expected = self.direct.pipeline(commands);
        let actual = self.proxied.pipeline(commands);
        for ((command, expected), actual) in commands.iter().zip(expected).zip(actual) {
            let shown = Value::Array(command.iter().cloned().map(Value::Bulk).collect());
            let (expected, actual) = (
                self.canonical(command, expected),
                self.canonical(command, actual),
            );
            assert_eq!(actual, expected, "seed {seed}: {shown:?}");
            match expected == "QUEUED" {
                true => self.queued.push(command.clone()),
                false if matches!(&command[0][..], b"EXEC" | b"DISCARD") => self.queued.clear(),
                false => {}
            }
        }
    }

    /// Sorts what each server lists in the order of its own hash tables.
    fn canonical(&self, command: &Args, mut reply: Value) -> Value {
        match (&command[0][..], &mut reply) {
            (b"EXEC", Value::Array(results)) => {
                for (result, command) in results.iter_mut().zip(&self.queued) {
                    *result = self.canonical(command, result.clone());
                }
            }
            (_, Value::Map(pairs)) => pairs.sort(),
            (_, Value::Set(items)) => items.sort(),
            (
                b"SMEMBERS" | b"SINTER" | b"SUNION" | b"SDIFF" | b"HGETALL" | b"HKEYS" | b"HVALS"
                | b"KEYS",
                Value::Array(items),
            ) => items.sort(),
            _ => {}
        }
        reply
    }
}

fn pipeline(generator: &mut Generator, steps: usize) -> Vec<Args> {
    (0..steps).flat_map(|_| generator.step()).collect()
}

#[track_caller]
fn assert_same_data(left: &impl Dataset, right: &impl Dataset) {
    let [left, right] = [left.snapshot(), right.snapshot()].map(Snapshot::blur_deadlines);
    assert!(!left.keys.is_empty());
    assert_eq!(left.differences(&right), [""; 0]);
}

#[track_caller]
fn assert_copied(mode: Mode, site: &Site) {
    match site.servers()[..] {
        [primary, other] if mode == Mode::Split || capture() != "proxy" => {
            assert_replicates(primary, other);
        }
        _ => site.assert_converges(),
    }
}

fn connections_that_take_turns_get_equal_replies(mode: Mode) {
    for seed in 0..3 {
        let (reference, site) = (servers().start(), mode.on(&servers(), ""));
        let mut pairs =
            [2, 3, 2, 3].map(|protocol| Pair::new(reference.client(), site.client(), protocol));
        let mut generator = Generator::new(seed).with_databases().with(CONNECTION_STATE);
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..400 {
            let commands = pipeline(&mut generator, rng.usize(1..8));
            pairs[rng.usize(..4)].compare(&commands, seed);
        }
        assert_same_data(&reference, site.primary());
        assert_copied(mode, &site);
    }
}

/// Each connection has its own keys, so that its replies do not depend on the others' pace.
fn run_concurrently(reference: &Redis, connect: impl Fn() -> Client) {
    std::thread::scope(|scope| {
        for seed in 0..6 {
            let mut pair = Pair::new(reference.client(), connect(), 2 + seed % 2);
            let mut generator = Generator::new(seed).key_prefix(&format!("{{{seed}}}"));
            scope.spawn(move || {
                (0..20).for_each(|_| pair.compare(&pipeline(&mut generator, 40), seed))
            });
        }
    });
}

fn concurrent_pipelines_get_equal_replies(mode: Mode) {
    let (reference, site) = (servers().start(), mode.on(&servers(), ""));
    run_concurrently(&reference, || site.client());
    assert_same_data(&reference, site.primary());
    assert_copied(mode, &site);
}

#[test]
fn a_cluster_answers_like_one_server() {
    let (reference, cluster) = (servers().start(), Cluster::start_with(3, 1, |_| servers()));
    let proxy = Proxy::start(&format!(
        "mode: split\nlocal_dc: a\ndatacenters: {{ a: {{ {} }} }}",
        cluster.yaml()
    ));
    run_concurrently(&reference, || proxy.client());
    assert_same_data(&reference, &cluster);
}
