//! `twinspan demo`.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::*;

fn words_after<'a>(text: &'a str, lead: &str) -> Vec<&'a str> {
    text.split(lead)
        .skip(1)
        .filter_map(|rest| rest.split_whitespace().next())
        .collect()
}

/// Lets the demo of a failing test stop its servers, which `kill -9` would leave running.
struct Interrupt<'a>(&'a Process);

impl Drop for Interrupt<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::INT);
        let deadline = Instant::now() + patience();
        while self.0.exit_status().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

#[test]
fn the_tour_plays_stays_up_and_leaves_nothing_behind() {
    let (cwd, tmp) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut command = twinspan(cwd.path(), "demo --any-ports");
    let demo = Process::spawn(
        command.env("TMPDIR", tmp.path()),
        &cwd.path().join("output"),
    );
    let _interrupt = Interrupt(&demo);
    wait_for(|| {
        demo.log()
            .contains("Ctrl-C")
            .then_some(())
            .ok_or_else(|| demo.log())
    });
    let output = demo.log();
    let replies = words_after(&output, "GET visits");
    assert_eq!(replies, ["(nil)", "1000"], "{output}");
    assert!(
        output.contains("PENDING RECORDS") && output.contains("No problems"),
        "{output}"
    );

    let proxies: Vec<String> = words_after(&output, "redis-cli -p")
        .iter()
        .map(|port| format!("127.0.0.1:{port}"))
        .collect();
    Client::connect(&proxies[1]).ok("SET mine 1");
    eventually_eq(|| Client::connect(&proxies[0]).ok("GET mine"), "1");
    let page = words_after(&output, "status page: http://")[0].trim_end_matches('/');
    let status = Finished::run(&mut twinspan(
        cwd.path(),
        ["status", "--json", "--admin", page],
    ))
    .json();
    let redis = status["topology"]["nodes"][0]["address"].as_str().unwrap();

    demo.signal(Signal::INT);
    assert!(demo.wait().success());
    for address in [&proxies[0], &proxies[1], page, redis] {
        assert!(
            TcpStream::connect(address).is_err(),
            "{address} is still open"
        );
    }
    assert_eq!(std::fs::read_dir(tmp.path()).unwrap().count(), 0);
}

#[test]
fn without_redis_it_says_how_to_get_it() {
    let dir = tempfile::tempdir().unwrap();
    Finished::run(twinspan(dir.path(), "demo --any-ports").env("PATH", dir.path()))
        .assert_code(2)
        .assert_says("apt-get install redis-server");
}

#[test]
fn the_drill_switches_over_and_back() {
    let dir = tempfile::tempdir().unwrap();
    let drill = Finished::run(&mut twinspan(dir.path(), "demo --drill --exit --any-ports"));
    drill
        .assert_code(0)
        .assert_says("twinspan rejoin a")
        .assert_says("rescue-");
    assert_eq!(
        words_after(&drill.stdout, "GET orders"),
        ["1", "1", "3", "4", "4"]
    );
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
}
