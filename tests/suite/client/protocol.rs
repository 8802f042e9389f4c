//! Framing, pipelines, and the life of a connection.

use std::process::Command as Program;

use super::Mode;
use crate::support::*;

like_redis!(
    inline_commands_are_split_and_unquoted,
    keys_and_values_are_binary_safe,
    a_command_may_arrive_byte_by_byte,
    an_unknown_command_leaves_the_connection_open,
    a_pipeline_runs_in_program_order,
    replies_reach_the_client_that_asked,
    each_client_has_its_own_database,
    quit_answers_what_came_before_and_runs_nothing_after,
    reset_forgets_all_state,
    a_half_closed_client_gets_its_replies,
    a_client_that_hangs_up_at_once_still_writes,
    redis_cli_pipes_and_redis_benchmark_runs,
    a_client_may_send_a_huge_pipeline_before_it_reads,
    http_is_dropped_before_its_body_runs,
);
in_both_modes!(malformed_input_gets_the_reply_of_redis);

fn inline_commands_are_split_and_unquoted(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.send_raw(b"PING\r\n\r\n\n  set  k \"a\\x41\\n b\"\n*0\r\n*-1\r\nGeT 'k'\r\n");
    assert_eq!(client.read(), "PONG");
    assert_eq!(client.read(), "OK");
    assert_eq!(client.read(), "aA\n b");
    site.assert_converges();
}

fn keys_and_values_are_binary_safe(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    let every_byte: Vec<u8> = (0..=255).collect();
    let large = every_byte.repeat(20_000);
    for key in [b"".as_slice(), b"\r\n", &every_byte] {
        for value in [b"".as_slice(), b"\r\n+OK\r\n", &large] {
            client.ok([b"SET", key, value]);
            assert!(client.ok([b"GET", key]).bytes() == value);
        }
    }
    site.assert_converges();
}

fn a_command_may_arrive_byte_by_byte(mode: Mode) {
    let site = mode.start();
    let (mut slow, mut other) = (site.client(), site.client());
    for byte in [encode("SET key value"), b"GET key\r\n".to_vec()].concat() {
        slow.send_raw(&[byte]);
        assert_eq!(other.run("PING"), "PONG");
    }
    assert_eq!([slow.read(), slow.read()], ["OK", "value"]);
}

fn an_unknown_command_leaves_the_connection_open(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    for command in [
        "NOSUCH a b",
        "''",
        "GET",
        "SET k",
        "CLIENT",
        "CLIENT NOSUCH",
        "CLIENT SETNAME",
        "CLIENT ID extra",
        "OBJECT NOSUCH k",
        "SELECT",
        "PING a b",
        "ECHO",
        "WATCH",
        "MULTI now",
        "SUBSCRIBE",
        "BLPOP k",
        "EVAL",
        "EVAL '' -1",
        "EVAL '' 5 k",
        "XREAD BLOCK 0 STREAMS k",
        "SCAN nonsense",
        "AUTH",
        "AUTH secret",
        "HELLO 4",
        "HELLO three",
        "HELLO 3 NOSUCH",
    ] {
        let expected = site.primary().run(command);
        assert!(expected.is_error(), "{command}");
        assert_eq!(client.run(command), expected, "{command}");
    }
    assert_eq!(client.run("PING"), "PONG");
}

fn malformed_input_gets_the_reply_of_redis(mode: Mode) {
    let site = mode.start();
    for input in [
        "*x\r\n",
        "*1\r\n+PING\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$x\r\n",
        "*1\r\n$99999999999999999999\r\n",
        "*99999999999\r\n",
        "GET \"open\r\n",
    ] {
        let [direct, proxied] = [site.primary().client(), site.client()].map(|mut client| {
            client.send_raw(format!("ECHO first\r\n{input}").as_bytes());
            String::from_utf8(client.read_until_closed()).unwrap()
        });
        assert!(direct.contains("Protocol error"));
        assert_eq!(proxied, direct, "{input:?}");
    }
}

fn a_pipeline_runs_in_program_order(mode: Mode) {
    let site = mode.start();
    let round = ["GET n", "INCR n", "GET idle", "PING", "MGET n idle"];
    let replies = site.client().pipeline(round.repeat(500));
    for (done, replies) in (0..).zip(replies.chunks(round.len())) {
        assert!(done == 0 || replies[0].int() == done, "{replies:?}");
        assert_eq!(replies[1], done + 1);
        assert_eq!(replies[2], Value::Nil);
        assert_eq!(replies[3], "PONG");
        assert_eq!(replies[4][0].int(), done + 1);
    }
}

fn replies_reach_the_client_that_asked(mode: Mode) {
    let site = mode.start();
    std::thread::scope(|scope| {
        for id in 0..12 {
            let mut client = site.client();
            scope.spawn(move || {
                client.ok(format!("HELLO {}", 2 + id % 2));
                client.ok(format!("SELECT {}", id % 3));
                for round in 0..100 {
                    let value = format!("{id}.{round}.").repeat(1 + round * id);
                    let commands = [format!("SET {id} {value}"), format!("GET {id}")];
                    assert_eq!(client.pipeline(commands), ["OK", &value]);
                }
            });
        }
    });
}

fn each_client_has_its_own_database(mode: Mode) {
    let site = mode.start();
    let (mut mover, mut other) = (site.client(), site.client());
    let replies = mover.pipeline(["SET k zero", "SELECT 3", "SET k three", "GET k"]);
    assert_eq!(replies, ["OK", "OK", "OK", "three"]);
    assert_eq!(other.run("GET k"), "zero");
    for refused in ["SELECT 16", "SELECT -1", "SELECT x"] {
        let replies = mover.pipeline([refused, "GET k"]);
        assert_eq!(replies[0], site.primary().run(refused));
        assert_eq!(replies[1], "three");
    }
    site.assert_converges();
}

fn quit_answers_what_came_before_and_runs_nothing_after(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.send_raw(b"INCR n\r\nQUIT\r\nINCR n\r\n");
    assert_eq!(client.read_until_closed(), b":1\r\n+OK\r\n");
    assert_eq!(site.run("GET n"), "1");
}

fn reset_forgets_all_state(mode: Mode) {
    let site = mode.start();
    site.ok("SET k zero");
    for state in ["MULTI", "SUBSCRIBE news", "MONITOR", "CLIENT TRACKING ON"] {
        let mut client = site.client().resp3();
        client.pipeline(["CLIENT SETNAME old", "SELECT 2", "WATCH w", state]);
        client.send("RESET");
        while client.read() != "RESET" {}
        assert_eq!(client.run("GET k"), "zero");
        assert_eq!(client.run("CLIENT GETNAME"), Value::Nil);
        assert_eq!(client.run("HGETALL none"), Value::Array(Vec::new()));
        site.client().pipeline(["SELECT 2", "INCR w"]);
        site.client().pipeline(["SET k zero", "PUBLISH news late"]);
        assert_eq!(client.pipeline(["MULTI", "PING", "EXEC"])[2], ["PONG"]);
    }
}

fn a_half_closed_client_gets_its_replies(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.send_raw(b"INCR n\r\nSELECT 1\r\nINCR n\r\nGET n\r\n*2\r\n$3\r\nGET");
    client.finish_sending();
    assert_eq!(
        client.read_until_closed(),
        b":1\r\n+OK\r\n:1\r\n$1\r\n1\r\n"
    );
}

fn a_client_that_hangs_up_at_once_still_writes(mode: Mode) {
    let site = mode.start();
    for _ in 0..20 {
        site.client().send("INCR n");
    }
    eventually_eq(|| site.run("GET n"), "20");
    site.assert_converges();
}

fn redis_cli_pipes_and_redis_benchmark_runs(mode: Mode) {
    let site = mode.start();
    let input = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&input, encode("INCR n").repeat(10_000)).unwrap();
    let (port, input) = (site.port(), input.path().display());
    let shell = |line: String| Finished::run(Program::new("sh").args(["-c", &line]));
    shell(format!("exec redis-cli -p {port} --pipe < {input}"))
        .assert_code(0)
        .assert_says("errors: 0, replies: 10000");
    assert_eq!(site.run("GET n"), "10000");
    shell(format!(
        "exec redis-benchmark -p {port} -q -n 200 -c 5 -P 4"
    ))
    .assert_code(0);
    site.assert_converges();
}

/// Both directions exceed what the sockets buffer, so a proxy that stops reading deadlocks.
fn a_client_may_send_a_huge_pipeline_before_it_reads(mode: Mode) {
    let site = mode.start();
    let value = "v".repeat(1000);
    let commands = (0..30_000).map(|_| ["GETSET", "key", &value]);
    let replies = site.client().pipeline(commands);
    assert!(replies[1..].iter().all(|reply| *reply == value));
}

fn http_is_dropped_before_its_body_runs(mode: Mode) {
    let site = mode.start();
    for head in ["POST / HTTP/1.1", "GET / HTTP/1.1\r\nHost: localhost"] {
        let mut client = site.client();
        client.send_raw(format!("{head}\r\n\r\nSET body ran\r\n").as_bytes());
        client.read_until_closed();
    }
    assert_eq!(site.run("EXISTS body"), 0);
}
