//! The commands that need no running proxy.

use super::*;

#[test]
fn init_writes_a_valid_file_and_never_overwrites_one() {
    let dir = tempfile::tempdir().unwrap();
    let run = |args: &str| Finished::run(&mut twinspan(dir.path(), args));
    run("run").assert_code(2).assert_says("twinspan init");
    run("init").assert_code(0);
    run("check")
        .assert_code(0)
        .assert_says("proxy.yaml is valid");
    std::fs::write(dir.path().join("proxy.yaml"), "mode: splat\n").unwrap();
    run("init").assert_code(2).assert_says("exists");
    run("check --config proxy.yaml")
        .assert_code(1)
        .assert_says("line 1: mode: `splat` is not known; did you mean `split`?");
}

#[test]
fn journal_shows_segments_cursors_records_and_damage() {
    let dcs = DualWrite::with("timeouts: { shutdown: 200ms }");
    let proxy = &dcs.proxy;
    proxy.ok("SET delivered yes");
    eventually("it is confirmed", || {
        proxy.metric("twinspan_link_delivered_records_total", &[]) == 1.0
    });
    dcs.cut();
    proxy.ok(["SET", "waiting", "two words\x1b[2J"]);
    eventually("it is journalled", || {
        proxy.cli("journal --records").stdout.contains("waiting")
    });
    assert!(proxy.stop().success());

    proxy
        .cli("journal")
        .assert_code(0)
        .assert_says("SEGMENT")
        .assert_says("PENDING RECORDS");
    proxy
        .cli("journal --records")
        .assert_says("db 0  SET delivered yes");
    let pending = proxy.cli("journal journal --pending b");
    pending.assert_says(r#"SET waiting "two words\x1b[2J""#);
    assert!(!pending.stdout.contains("delivered"));
    proxy
        .cli("journal --pending c")
        .assert_code(2)
        .assert_says("no cursor for DC c");

    for file in std::fs::read_dir(proxy.dir().join("journal")).unwrap() {
        let path = file.unwrap().path();
        let mut bytes = std::fs::read(&path).unwrap_or_default();
        if let Some(at) = bytes.windows(9).rposition(|window| window == b"delivered") {
            bytes[at] ^= 1;
            std::fs::write(&path, bytes).unwrap();
        }
    }
    proxy
        .cli("journal --records")
        .assert_code(1)
        .assert_says("damaged in")
        .assert_says("SET waiting");
}
