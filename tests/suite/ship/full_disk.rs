//! A journal on a file system that is really full.

use std::process::Command as Program;

use super::*;

const OWN_MOUNTS: [&str; 2] = ["--map-root-user", "--mount"];

/// A proxy with 4 MiB for its journal, and a link that is cut.
struct SmallDisk {
    proxy: Proxy,
    link: Relay,
    a: Redis,
    b: Redis,
}

impl SmallDisk {
    /// `None` where the system lets no user mount anything.
    fn start(on_full: &str) -> Option<Self> {
        let trial = Program::new("unshare")
            .args(OWN_MOUNTS)
            .arg("true")
            .output();
        if !trial.is_ok_and(|trial| trial.status.success()) {
            eprintln!("skipped: this needs Linux's user namespaces");
            return None;
        }
        let (a, b) = (Redis::start(), Redis::start());
        let link = Relay::to(&b.addr());
        let settings =
            format!("dual_write: {{ capture: proxy, journal: {{ on_full: {on_full} }} }}");
        let yaml = dual_write_yaml(&[("a", a.yaml()), ("b", link.yaml())], &settings);
        let inside = r#"mkdir journal && mount -t tmpfs -o size=4m none journal && exec "$0" run"#;
        let line = format!(
            r#"exec unshare {} sh -c '{inside}' "$0""#,
            OWN_MOUNTS.join(" ")
        );
        let mut proxy = Proxy::new(&yaml).after_shell(&line);
        proxy.launch();
        proxy.ok("SET first 1");
        eventually_eq(|| b.ok("GET first"), "1");
        link.cut();
        Some(Self { proxy, link, a, b })
    }

    fn append(&self) -> Value {
        self.proxy.run(["RPUSH", "list", &"x".repeat(10_000)])
    }
}

#[test]
fn writes_are_refused_before_they_run_until_the_backlog_is_delivered() {
    let Some(dcs) = SmallDisk::start("reject") else {
        return;
    };
    let taken = (0..500).take_while(|_| !dcs.append().is_error()).count() as i64;
    assert!((100..420).contains(&taken), "{taken}");
    dcs.append().assert_error("the journal's disk is full");
    assert_eq!(dcs.proxy.ok("LLEN list"), taken);
    wait_for_problem(&dcs.proxy, "the journal's disk is full");

    dcs.link.heal();
    eventually_eq(|| dcs.append(), taken + 1);
    eventually_eq(|| dcs.b.ok("LLEN list"), taken + 1);
    assert_eq!(dcs.b.calls("rpush"), taken as u64 + 1);
}

#[test]
fn on_full_resync_frees_the_disk_and_makes_up_for_the_backlog() {
    let Some(dcs) = SmallDisk::start("resync") else {
        return;
    };
    // More than the disk holds. A write that is refused has not run.
    for length in 1..=600 {
        eventually_eq(|| dcs.append(), length);
    }
    wait_for_problem(&dcs.proxy, "DC b has missed writes");
    dcs.link.heal();
    assert_converges(&dcs.a, &dcs.b);
    assert_eq!(dcs.b.ok("LLEN list"), 600);
}
