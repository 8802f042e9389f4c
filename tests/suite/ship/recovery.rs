//! What a proxy does with the journal that it finds, and when that is full.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;

use super::*;

/// The segment that holds the most.
fn main_segment(proxy: &Proxy) -> PathBuf {
    let files = fs::read_dir(proxy.dir().join("journal"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let segments =
        files.filter(|path| path.extension().is_some_and(|extension| extension == "seg"));
    segments
        .max_by_key(|path| fs::metadata(path).unwrap().len())
        .unwrap()
}

#[test]
fn a_torn_tail_is_cut_off_and_the_backlog_is_delivered() {
    let mut dcs = linked("");
    dcs.cut();
    count_up(&dcs.proxy, 20);
    wait_for_backlog(&dcs.proxy, "b", 20);
    dcs.proxy.kill();
    let mut segment = OpenOptions::new()
        .append(true)
        .open(main_segment(&dcs.proxy))
        .unwrap();
    segment.write_all(&[0x55; 45]).unwrap();

    dcs.heal();
    dcs.proxy.restart();
    dcs.proxy.wait_for_log("torn tail");
    count_up(&dcs.proxy, 1);
    assert_counted_once(&dcs.b, 21);
    assert_eq!(link_count(&dcs.proxy, "b", "gaps"), 0);
}

#[test]
fn damage_is_reported_with_file_and_offset_and_the_rest_is_delivered() {
    let mut dcs = linked("");
    dcs.cut();
    for (count, command) in (1..).zip(["INCR n", "SET k needle", "INCR n"]) {
        dcs.proxy.ok(command);
        wait_for_backlog(&dcs.proxy, "b", count);
    }
    dcs.proxy.kill();
    let segment = main_segment(&dcs.proxy);
    let mut bytes = fs::read(&segment).unwrap();
    let needle = memchr::memmem::find(&bytes, b"needle").unwrap();
    bytes[needle] = b'N';
    fs::write(&segment, bytes).unwrap();

    dcs.heal();
    dcs.proxy.restart();
    let problem = wait_for_problem(&dcs.proxy, "the journal is damaged");
    assert!(
        problem.contains(segment.file_name().unwrap().to_str().unwrap()),
        "{problem}"
    );
    let offset = problem
        .split("at offset ")
        .nth(1)
        .and_then(|rest| rest.split(':').next());
    let offset: usize = offset.unwrap().parse().unwrap();
    assert!((needle - 200..needle).contains(&offset), "{problem}");
    assert_counted_once(&dcs.b, 2);
    assert_ne!(dcs.b.ok("GET k"), "Needle");
}

#[test]
fn lost_cursors_cost_nothing() {
    let mut dcs = linked("");
    count_up(&dcs.proxy, 5);
    assert_counted_once(&dcs.b, 5);
    dcs.cut();
    count_up(&dcs.proxy, 5);
    wait_for_backlog(&dcs.proxy, "b", 5);
    dcs.proxy.kill();
    fs::write(dcs.proxy.dir().join("journal/manifest.json"), "").unwrap();
    dcs.heal();
    dcs.proxy.restart();
    assert_counted_once(&dcs.b, 10);
}

#[test]
fn a_second_process_cannot_open_the_journal() {
    let dcs = DualWrite::start();
    let dir = dcs.proxy.dir().join("journal");
    let overrides = format!("dual_write: {{ journal: {{ dir: {dir:?} }} }}");
    let second = Proxy::new(&dual_write_yaml(
        &[("a", dcs.a.yaml()), ("b", dcs.b.yaml())],
        &overrides,
    ));
    second.cli("run").assert_says("in use by another process");
    dcs.proxy.ok("SET k v");
    eventually_eq(|| dcs.b.ok("GET k"), "v");
}

#[test]
fn a_full_journal_refuses_writes_before_they_run_and_reads_go_on() {
    let dcs = linked("dual_write: { capture: proxy, journal: { max_size: 1MiB } }");
    dcs.cut();
    let (mut client, value) = (dcs.proxy.client(), "x".repeat(10_000));
    let append = |client: &mut Client| client.run(["RPUSH", "list", &value]);
    let taken = (0..200)
        .take_while(|_| !append(&mut client).is_error())
        .count() as i64;
    assert!((50..=105).contains(&taken), "{taken}");
    append(&mut client).assert_error("the journal is full");
    assert_eq!(client.ok("LLEN list"), taken);
    assert_eq!(dcs.a.ok("LLEN list"), taken);
    wait_for_problem(&dcs.proxy, "the journal is full");

    dcs.heal();
    wait_until_delivered(&dcs.proxy, "b");
    eventually_eq(|| append(&mut client), taken + 1);
    eventually_eq(|| dcs.b.ok("LLEN list"), taken + 1);
}

#[test]
fn on_full_resync_takes_the_writes_and_says_that_some_were_dropped() {
    let dcs = linked("dual_write: { journal: { max_size: 1MiB, on_full: resync } }");
    dcs.cut();
    let (mut client, value) = (dcs.proxy.client(), "x".repeat(10_000));
    for key in 0..300 {
        client.ok(format!("SET k{key} {value}"));
    }
    wait_for_problem(&dcs.proxy, "DC b has missed writes");
    // A segment can grow long while the disk is slow, and goes only when all of it is dropped.
    eventually("the journal is within its limit", || {
        client.pipeline((0..5).map(|key| format!("SET k{key} {value}")));
        dcs.proxy.status()["replication"]["journal"]["size_bytes"].as_u64() <= Some(1 << 20)
    });
    dcs.heal();
    wait_until_delivered(&dcs.proxy, "b");
    count_up(&dcs.proxy, 3);
    assert_counted_once(&dcs.b, 3);
}

#[test]
fn fsync_always_delivers_too() {
    let dcs = linked("dual_write: { journal: { fsync: always } }");
    count_up(&dcs.proxy, 10);
    assert_counted_once(&dcs.b, 10);
}
