//! What an earlier release stored is still understood.

use std::fs;
use std::path::Path;

use super::*;

/// The fixture's journal has three increments of `n`, two of `m` from a replication stream, and
/// then the writes that are checked below. Its checkpoints cover those of `n` and the first of `m`.
#[test]
fn version_1_of_the_journal_and_the_checkpoints() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let (local, remote) = (Redis::start(), Redis::start());
    local.client().pipeline([
        "MSET n 4 m 2",
        "RPUSH list a b",
        "SET text v PXAT 4102444800000",
        "SELECT 1",
        "HSET hash f v",
    ]);
    remote.ok("MSET n 3 m 1");
    for command in fs::read_to_string(fixtures.join("checkpoints-v1.txt"))
        .unwrap()
        .lines()
    {
        remote.ok(command);
    }
    let datacenters = [("a", local.yaml()), ("b", remote.yaml())];
    let mut proxy = Proxy::new(&dual_write_yaml(
        &datacenters,
        "dual_write: { capture: proxy }",
    ));
    let journal = proxy.dir().join("journal");
    fs::create_dir(&journal).unwrap();
    for file in fs::read_dir(fixtures.join("journal-v1"))
        .unwrap()
        .map(Result::unwrap)
    {
        fs::copy(file.path(), journal.join(file.file_name())).unwrap();
    }
    proxy.launch();

    wait_until_delivered(&proxy, "b");
    assert_converges(&local, &remote);
    let calls = ["incr", "flushdb", "publish"].map(|command| remote.calls(command));
    assert_eq!(calls, [2, 1, 0]);
    assert_eq!(link_count(&proxy, "b", "contradicted_records"), 0);
    assert_eq!(proxy.status()["replication"]["source"], "545bc966e1d05edd");
}
