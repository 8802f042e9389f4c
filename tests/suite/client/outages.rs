//! A server that is down, slow or cut off.

use super::Mode;
use crate::support::*;

in_both_modes!(
    the_proxy_starts_before_its_servers,
    a_client_keeps_its_state_across_a_reconnect,
    a_late_reply_reaches_no_other_client,
    a_write_that_may_have_run_is_not_sent_again,
    an_interrupted_read_is_retried,
    a_lost_watch_aborts_the_transaction,
    a_subscription_is_restored,
    what_follows_a_failed_multi_or_select_does_not_run,
);

/// A proxy that reaches its primary, which also serves its reads, through a relay.
struct Fragile {
    proxy: Proxy,
    link: Relay,
    primary: Redis,
    _other: Redis,
}

impl Fragile {
    fn unstarted(mode: Mode, timeouts: &str) -> Self {
        let primary = Redis::start();
        let other = mode.partner_of(&primary, &Redis::builder());
        let link = Relay::to(&primary.addr());
        let overrides = format!(
            "{{ workers: 1, read: {{ from: primary }}, timeouts: {{ {timeouts} }}, \
             datacenters: {{ a: {{ {} }}, b: {{ {} }} }} }}",
            link.yaml(),
            other.yaml()
        );
        Self {
            proxy: Proxy::new(&merge_yaml(&mode.yaml(), &overrides)),
            link,
            primary,
            _other: other,
        }
    }

    fn start(mode: Mode, timeouts: &str) -> Self {
        let mut site = Self::unstarted(mode, timeouts);
        site.proxy.launch();
        site.proxy.wait_until_ready();
        site
    }

    fn wait_until_writable(&self) {
        eventually_eq(|| self.proxy.run("SET probe 1"), "OK");
    }
}

fn the_proxy_starts_before_its_servers(mode: Mode) {
    let mut site = Fragile::unstarted(mode, "failover_wait: 100ms");
    site.primary.kill();
    site.proxy.launch();
    let mut client = site.proxy.client();
    assert!(client.run("INCR n").is_error());
    site.primary.restart();
    eventually_eq(|| client.run("INCR n"), 1);
}

fn a_client_keeps_its_state_across_a_reconnect(mode: Mode) {
    let site = Fragile::start(mode, "");
    site.primary.ok("ACL SETUSER alice on >secret ~* +@all");
    let mut client = site.proxy.client();
    client.pipeline(["HELLO 3 AUTH alice secret", "SELECT 2", "HSET hash f v"]);
    site.link.reset();
    eventually_eq(|| client.run("HSET hash f v"), 0);
    assert!(matches!(client.run("HGETALL hash"), Value::Map(fields) if fields.len() == 1));
    assert_eq!(client.run("ACL WHOAMI"), "alice");
}

fn a_late_reply_reaches_no_other_client(mode: Mode) {
    let site = Fragile::start(mode, "request: 1s");
    site.primary.ok("MSET first 1 second 2");
    let (mut first, mut second) = (site.proxy.client(), site.proxy.client());
    site.wait_until_writable();
    // A client's first command waits for Redis to admit it, and must not be the one that is held.
    first.ok("SET warm 1");
    second.ok("SET warm 2");
    site.link.hold(Direction::Replies);
    first.run("GETSET first 1").assert_error("unknown");
    second.send("GETSET second 2");
    site.link.heal();
    let reply = second.read();
    assert!(reply == "2" || reply.is_error(), "{reply:?}");
    site.wait_until_writable();
    assert_eq!(second.run("GET second"), "2");
    assert_eq!(first.run("ECHO own"), "own");
}

fn a_write_that_may_have_run_is_not_sent_again(mode: Mode) {
    let site = Fragile::start(mode, "");
    let mut client = site.proxy.client();
    for (key, commands) in [
        ("plain", &["INCR plain"][..]),
        ("queued", &["MULTI", "INCR queued", "EXEC"]),
    ] {
        site.wait_until_writable();
        client.ok("SET warm 1");
        site.link.drop_replies();
        client.send_raw(&commands.iter().flat_map(encode).collect::<Vec<_>>());
        eventually_eq(|| site.primary.run(["GET", key]), "1");
        site.link.cut();
        site.link.heal();
        let replies: Vec<_> = commands.iter().map(|_| client.read()).collect();
        replies.last().unwrap().assert_error("unknown");
        site.wait_until_writable();
        assert_eq!(client.run(["GET", key]), "1");
    }
}

fn an_interrupted_read_is_retried(mode: Mode) {
    let site = Fragile::start(mode, "");
    let mut client = site.proxy.client();
    client.pipeline(["SET k v", "STRLEN k"]);
    site.link.drop_replies();
    client.send("STRLEN k");
    eventually_eq(|| site.primary.calls("strlen"), 2);
    site.link.strand();
    site.link.reset();
    assert_eq!(client.read(), 1);
}

fn a_lost_watch_aborts_the_transaction(mode: Mode) {
    let site = Fragile::start(mode, "");
    let mut client = site.proxy.client();
    client.ok("WATCH k");
    site.link.reset();
    site.wait_until_writable();
    site.proxy.ok("SET k theirs");
    let replies = client.try_pipeline(["MULTI", "SET k mine", "EXEC"]);
    assert!(!replies.is_ok_and(|replies| replies[2] == ["OK"]));
    assert_eq!(site.primary.run("GET k"), "theirs");
}

fn a_subscription_is_restored(mode: Mode) {
    let site = Fragile::start(mode, "");
    let mut client = site.proxy.client();
    client.pipeline(["SUBSCRIBE news", "PSUBSCRIBE p*"]);
    site.primary.ok("CLIENT KILL TYPE pubsub");
    eventually_eq(|| site.primary.run("PUBLISH news back"), 1);
    eventually_eq(|| site.primary.run("PUBLISH pattern too"), 1);
    assert_eq!(client.read(), ["message", "news", "back"]);
    assert_eq!(client.read(), ["pmessage", "p*", "pattern", "too"]);
}

fn what_follows_a_failed_multi_or_select_does_not_run(mode: Mode) {
    let mut site = Fragile::unstarted(mode, "failover_wait: 100ms");
    site.primary.kill();
    site.proxy.launch();
    let clients = ["MULTI", "SELECT 3", "WATCH k", "AUTH alice secret"].map(|first| {
        let mut client = site.proxy.client();
        client.run(first).assert_error("MASTERDOWN");
        client
    });
    site.primary.restart();
    site.wait_until_writable();
    for mut client in clients {
        assert!(client.try_run("SET stray 1").is_err());
    }
    assert_eq!(site.primary.run("EXISTS stray"), 0);
}
