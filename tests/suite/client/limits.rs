//! No client can take more than its share.

use super::site::MOMENT;
use super::{Mode, Site};
use crate::support::*;

const MIB: usize = 1 << 20;

like_redis!(the_default_limits_are_those_of_redis);
in_both_modes!(
    input_past_a_limit_is_refused_before_it_arrives,
    clients_past_the_limit_are_refused,
    a_declared_length_allocates_nothing,
    a_client_that_never_reads_cannot_exhaust_memory,
    a_client_whose_replies_pass_its_limit_is_dropped,
    a_subscriber_that_never_reads_is_dropped,
    a_paused_server_cannot_exhaust_memory,
    an_endless_transaction_cannot_exhaust_memory,
    running_out_of_descriptors_is_survived,
);

#[track_caller]
fn assert_refused(site: &Site, input: &str, reason: &str) {
    let mut client = site.client();
    client.send_raw(input.as_bytes());
    client.read().assert_error(reason);
    assert_eq!(client.read_until_closed(), b"");
}

/// Only Linux tells a process's peak, so elsewhere the rest of each test has to do.
#[track_caller]
fn assert_peak_below(site: &Site, field: &str, limit: usize) {
    if let Some(peak) = site.proxy().process().memory(field) {
        assert!(peak < limit, "{field} is {} MiB", peak / MIB);
    }
}

fn the_default_limits_are_those_of_redis(mode: Mode) {
    let site = mode.start();
    assert_refused(&site, "*1\r\n$536870913\r\n", "invalid bulk length");
    assert_refused(&site, "*2147483648\r\n", "invalid multibulk length");
    assert_refused(&site, &"a".repeat(65_537), "too big inline request");
    let many = (0..100_000).map(|n| n.to_string());
    let command: Vec<_> = ["SADD".into(), "set".into()]
        .into_iter()
        .chain(many)
        .collect();
    assert_eq!(site.run(command), 100_000);
}

fn input_past_a_limit_is_refused_before_it_arrives(mode: Mode) {
    let site = mode.with("limits: { max_bulk_size: 1KiB, max_arguments: 5, max_inline_size: 100 }");
    assert_refused(&site, "*1\r\n$1025\r\n", "invalid bulk length");
    assert_refused(&site, "*6\r\n", "invalid multibulk length");
    assert_refused(&site, &"a".repeat(101), "too big inline request");
    assert_eq!(site.run(["MSET", "a", &"v".repeat(1024), "b", ""]), "OK");
}

fn clients_past_the_limit_are_refused(mode: Mode) {
    let site = mode.with("limits: { max_clients: 3 }");
    let mut admitted: Vec<_> = (0..3).map(|_| site.client()).collect();
    for client in &mut admitted {
        client.ok("PING");
    }
    assert_refused(&site, "", "max number of clients reached");
    admitted.pop();
    eventually("a place is free again", || {
        site.client()
            .try_run("PING")
            .is_ok_and(|reply| reply == "PONG")
    });
}

fn a_declared_length_allocates_nothing(mode: Mode) {
    let site = mode.start();
    let _waiting: Vec<_> = (0..40)
        .map(|_| {
            let mut client = site.client();
            client.send_raw(b"PING\r\n*2000000000\r\n$500000000\r\nx");
            assert_eq!(client.read(), "PONG");
            client
        })
        .collect();
    assert_eq!(site.run("INCR n"), 1);
    // Address space, as untouched memory is not resident. The clients declared 20 GB.
    assert_peak_below(&site, "VmPeak", 4096 * MIB);
}

fn a_client_that_never_reads_cannot_exhaust_memory(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut other = site.client();
    other.ok(["SET", "large", &"v".repeat(MIB)]);
    let mut deaf = site.client();
    deaf.send_raw(&encode("GET large").repeat(2000));
    let served = || {
        site.servers()
            .iter()
            .map(|server| server.calls("get"))
            .sum::<u64>()
    };
    let mut before = 0;
    eventually("the proxy stops asking", || {
        assert_eq!(other.run("STRLEN large"), MIB as i64);
        std::thread::sleep(3 * MOMENT);
        let now = served();
        now > 0 && now == std::mem::replace(&mut before, now)
    });
    assert_peak_below(&site, "VmHWM", 512 * MIB);
    assert_eq!(other.run("INCR n"), 1);
}

fn a_client_whose_replies_pass_its_limit_is_dropped(mode: Mode) {
    let site = mode.with("limits: { max_output_buffer: 24MiB }");
    site.ok(["SETRANGE", "first", &(11 * MIB).to_string(), "v"]);
    site.ok(["SETRANGE", "second", &(23 * MIB).to_string(), "v"]);
    let mut deaf = site.client();
    let id = deaf.ok("CLIENT ID").int();
    deaf.send_raw(&[encode("GET first"), encode("GET second")].concat());
    site.wait_until_gone(id);
    assert!(deaf.read_until_closed().len() < 11 * MIB);
}

fn a_subscriber_that_never_reads_is_dropped(mode: Mode) {
    let site = mode.with("{ workers: 1, limits: { max_pubsub_output_buffer: 1MiB } }");
    let [mut deaf, mut attentive, mut publisher] = [(); 3].map(|()| site.client());
    let id = deaf.ok("CLIENT ID").int();
    deaf.ok("SUBSCRIBE news");
    attentive.ok("SUBSCRIBE news");
    let message = "m".repeat(MIB / 4);
    for _ in 0..100 {
        publisher.ok(["PUBLISH", "news", &message]);
        assert!(attentive.read()[2] == message);
    }
    site.wait_until_gone(id);
    assert!(deaf.read_until_closed().len() < 100 * message.len());
}

/// Sends 400 MiB, or as much of it as the proxy takes.
fn flood(client: &mut Client) {
    client.set_timeout(5 * MOMENT);
    let command = encode(["SET", "k", &"v".repeat(MIB / 4)]);
    let _ = (0..1600).try_for_each(|_| client.try_send_raw(&command));
}

fn a_paused_server_cannot_exhaust_memory(mode: Mode) {
    let site = mode.with("{ limits: { max_query_buffer: 16MiB }, timeouts: { request: 60s } }");
    site.ok("SET k v");
    site.primary().pause();
    flood(&mut site.client());
    assert_peak_below(&site, "VmHWM", 200 * MIB);
    site.primary().resume();
    eventually_eq(|| site.run("SET k v"), "OK");
}

fn an_endless_transaction_cannot_exhaust_memory(mode: Mode) {
    let site = mode.with("limits: { max_query_buffer: 16MiB }");
    let mut client = site.client();
    client.ok("MULTI");
    flood(&mut client);
    assert_peak_below(&site, "VmHWM", 200 * MIB);
    assert_eq!(site.run("EXISTS k"), 0);
}

fn running_out_of_descriptors_is_survived(mode: Mode) {
    let a = Redis::start();
    let b = mode.partner_of(&a, &Redis::builder());
    let datacenters = format!(
        "datacenters: {{ a: {{ {} }}, b: {{ {} }} }}",
        a.yaml(),
        b.yaml()
    );
    let mut proxy =
        Proxy::new(&merge_yaml(&mode.yaml(), &datacenters)).after_shell("ulimit -n 100");
    proxy.launch();
    proxy.wait_until_ready();
    let mut early = proxy.client();
    assert_eq!(early.run("INCR n"), 1);

    let mut crowd: Vec<_> = (0..120).map(|_| proxy.client()).collect();
    let last = crowd.last_mut().unwrap();
    last.set_timeout(5 * MOMENT);
    assert!(!last.try_run("PING").is_ok_and(|reply| reply == "PONG"));
    assert_eq!(early.run("INCR n"), 2);
    drop(crowd);
    eventually("new clients are served again", || {
        proxy
            .client()
            .try_run("GET n")
            .is_ok_and(|reply| reply == "2")
    });
    assert_converges(&a, &b);
}
