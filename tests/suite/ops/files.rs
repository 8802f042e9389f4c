//! The ways in which a file gets saved, well and badly.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;

fn denying(proxy: &Proxy, redis: &Redis, command: &str) -> String {
    proxy.render(&single(redis)) + &format!("deny_commands: [{command}]\n")
}

#[track_caller]
fn wait_until_denied(proxy: &Proxy, command: &str) {
    eventually(command, || proxy.run(command).is_error());
}

#[test]
fn a_save_in_place_a_rename_and_a_symlink_swap_are_each_noticed() {
    let redis = Redis::start();
    let proxy = Proxy::start(&single(&redis));
    let at = |name: &str| proxy.dir().join(name);
    fs::write(proxy.config_path(), denying(&proxy, &redis, "time")).unwrap();
    wait_until_denied(&proxy, "TIME");

    // As Kubernetes mounts a ConfigMap: proxy.yaml -> ..data/proxy.yaml, and ..data -> a version.
    for (version, command) in [("..v1", "dbsize"), ("..v2", "lastsave")] {
        fs::create_dir(at(version)).unwrap();
        fs::write(
            at(version).join("proxy.yaml"),
            denying(&proxy, &redis, command),
        )
        .unwrap();
    }
    symlink("..v1", at("..data")).unwrap();
    symlink("..data/proxy.yaml", at("draft")).unwrap();
    fs::rename(at("draft"), proxy.config_path()).unwrap();
    wait_until_denied(&proxy, "DBSIZE");

    symlink("..v2", at("..data_tmp")).unwrap();
    fs::rename(at("..data_tmp"), at("..data")).unwrap();
    wait_until_denied(&proxy, "LASTSAVE");
    assert_eq!(generation(&proxy), 4);
}

#[test]
fn a_bad_file_leaves_the_old_settings_and_shows_in_log_and_status() {
    let redis = Redis::start();
    let proxy = Proxy::start(&single(&redis));
    let good = proxy.render(&single(&redis));
    let mut client = proxy.client();
    for (text, complaint) in [
        (
            Some(good.replace("local_dc", "locl_dc")),
            "line 2: locl_dc: unknown key; did you mean `local_dc`?",
        ),
        (
            Some(good[..good.find(']').unwrap()].to_owned()),
            "the file ends too early",
        ),
        (None, "cannot read"),
    ] {
        match text {
            Some(text) => fs::write(proxy.config_path(), text).unwrap(),
            None => fs::remove_file(proxy.config_path()).unwrap(),
        }
        wait_for_problem(&proxy, complaint);
        // The file no longer says where the admin listener is.
        proxy.cli("status").assert_code(0).assert_says(complaint);
        assert_eq!(proxy.log().matches(complaint).count(), 1);
        client.ok("INCR n");
    }
    assert_eq!(proxy.metric("twinspan_config_refused", &[]), 1.0);
    fs::write(proxy.config_path(), good).unwrap();
    proxy.wait_for_status("the error is gone", |status| {
        status["config"]["error"].is_null()
    });
    assert_eq!(generation(&proxy), 1);
}

#[test]
fn a_file_cut_where_it_still_parses_waits_for_a_signal() {
    let redis = Redis::start();
    let mut proxy = Proxy::new("");
    let whole = proxy.render(&single(&redis)) + "limits:\n  max_clients: 300\n";
    fs::write(proxy.config_path(), &whole).unwrap();
    proxy.launch();
    fs::write(proxy.config_path(), whole.trim_end_matches("0\n")).unwrap();
    wait_for_problem(&proxy, "half-written");
    assert_eq!(generation(&proxy), 1);
    proxy.signal(Signal::HUP);
    eventually_eq(|| generation(&proxy), 2);
}

#[test]
fn a_file_from_windows_with_a_numeric_password_and_variables_serves() {
    let redis = Redis::builder().password("007").start();
    let mut proxy = Proxy::new("").env("REDIS", &redis.addr());
    let text = proxy.render(
        "
        mode: Split
        local_dc: ${DC:-a}
        datacenters:
          a:
            nodes: ${REDIS}
            password: 007
        limits: { max_output_buffer: 10 GiB, max_query_buffer: 1GB }",
    );
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(proxy.config_path(), bytes).unwrap();
    proxy.launch();
    proxy.wait_until_ready();
    let mut client = proxy.client();
    client.ok("AUTH 007");
    client.ok("SET k v");
    assert_eq!(redis.ok("GET k"), "v");
}
