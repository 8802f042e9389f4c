//! `dual_write.fallback`: serving from another DC while the local Redis is down.

use super::load::Load;
use super::*;

/// Two proxies in DC `a`, which reach its server through a relay.
struct Fallback {
    proxies: [Proxy; 2],
    to_a: Relay,
    a: Redis,
    b: Redis,
}

impl Fallback {
    fn start() -> Self {
        Self::capturing_by(&capture())
    }

    fn capturing_by(capture: &str) -> Self {
        let (a, b) = (Redis::start(), Redis::start());
        let to_a = Relay::to(&a.addr());
        let dcs = [("a", to_a.yaml()), ("b", b.yaml())];
        let overrides =
            format!("{{ mode: dual-write, dual_write: {{ fallback: true, capture: {capture} }} }}");
        let yaml = merge_yaml(&split_yaml("a", &dcs), &overrides);
        let proxies = [(); 2].map(|()| Proxy::start(&yaml));
        let fallback = Self {
            proxies,
            to_a,
            a,
            b,
        };
        fallback.wait_for_write_dc("a");
        fallback
    }

    fn load(&self) -> Load {
        Load::start(&[&self.proxies[0], &self.proxies[1]])
    }

    fn wait_for_write_dc(&self, dc: &str) {
        self.proxies
            .iter()
            .for_each(|proxy| wait_for_write_dc(proxy, dc));
    }

    /// Asserts that no proxy goes back for longer than it normally waits.
    fn assert_stays_away(&self) {
        let began = std::time::Instant::now();
        eventually("the time is up", || {
            for proxy in &self.proxies {
                assert_eq!(proxy.status()["topology"]["write_dc"], "b");
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
            began.elapsed().as_secs() >= 7
        });
    }
}

#[test]
fn writes_move_away_and_come_back_only_when_the_dc_has_caught_up() {
    let dcs = Fallback::start();
    let load = dcs.load();
    dcs.to_a.cut();
    dcs.wait_for_write_dc("b");
    // Only a write that was on its way at the cut may have failed.
    let before = load.finish();
    for trace in &before {
        assert!(trace.faults.len() <= 1, "{:?}", trace.faults);
    }

    let load = dcs.load();
    dcs.a.ok("ACL SETUSER default -rpush");
    dcs.to_a.heal();
    eventually("a link is held up", || {
        dcs.proxies
            .iter()
            .any(|proxy| proxy.status()["problems"].to_string().contains("NOPERM"))
    });
    dcs.assert_stays_away();
    dcs.a.ok("ACL SETUSER default +rpush");
    dcs.wait_for_write_dc("a");
    load.assert_flawless(|read| dcs.a.ok(read));

    assert_converges(&dcs.a, &dcs.b);
    for trace in before {
        trace.assert_nothing_doubled(&dcs.a.ok(["LRANGE", &trace.key, "0", "-1"]));
    }
}

#[test]
fn a_dc_that_comes_back_empty_gets_no_writes_until_it_is_synced() {
    let mut dcs = Fallback::start();
    dcs.proxies[0].ok("SET old 1");
    assert_converges(&dcs.a, &dcs.b);
    eventually_eq(|| dcs.b.ok("EXISTS __twinspan:{primary}:intact:a"), 1);
    dcs.a.kill();
    dcs.wait_for_write_dc("b");
    let load = dcs.load();
    dcs.a.restart();
    wait_for_problem(&dcs.proxies[0], "twinspan sync --from b --to a");
    dcs.assert_stays_away();
    assert_eq!(dcs.proxies[0].ok("GET old"), "1");

    dcs.proxies[0].cli("sync --from b --to a").assert_code(0);
    dcs.wait_for_write_dc("a");
    load.assert_flawless(|read| dcs.a.ok(read));
    assert_converges(&dcs.a, &dcs.b);
    assert_eq!(dcs.a.ok("GET old"), "1");
}

#[test]
fn keys_can_be_copied_while_the_stream_of_a_former_fallback_is_still_captured() {
    let dcs = Fallback::capturing_by("replication");
    dcs.to_a.cut();
    dcs.wait_for_write_dc("b");
    dcs.proxies[0].ok("SET away 1");
    dcs.to_a.heal();
    dcs.wait_for_write_dc("a");
    // Capture leaves out a transaction that begins with one of Twinspan's keys.
    let planted = ["MULTI", "SET __twinspan:planted 1", "SET away 2", "EXEC"];
    dcs.a.client().pipeline(planted);
    // The reconciler acts on what the proxies last said of themselves.
    eventually("both have reported", || {
        let sources = dcs.a.ok("HVALS __twinspan:{reconcile}:sources").texts();
        sources.iter().all(|it| it.contains(r#""writes_to":"a""#))
    });
    dcs.proxies[0].cli("sync --from a --to b").assert_code(0);
    assert_eq!(dcs.b.ok("GET away"), "2");
    assert_eq!(dcs.a.ok("GET away"), "2");
}
