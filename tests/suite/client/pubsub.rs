//! Subscriptions, keyspace notifications and MONITOR.

use super::Mode;
use crate::support::*;

like_redis!(
    plain_pattern_and_sharded_messages_arrive,
    subscriptions_are_confirmed_and_counted,
    a_resp2_subscriber_is_restricted_until_it_unsubscribes,
    a_resp3_subscriber_runs_commands_too,
    every_subscriber_gets_every_message_in_order,
    a_departed_subscriber_is_not_counted,
    keyspace_notifications_arrive,
    monitor_shows_writes_and_reads,
);

fn plain_pattern_and_sharded_messages_arrive(mode: Mode) {
    let site = mode.start();
    for hello in ["HELLO 2", "HELLO 3"] {
        let mut client = site.client();
        client.pipeline([hello, "SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE shard"]);
        assert_eq!(site.run("PUBLISH news one"), 2);
        assert_eq!(client.read(), ["message", "news", "one"]);
        assert_eq!(client.read(), ["pmessage", "n*", "news", "one"]);
        assert_eq!(site.run("SPUBLISH shard two"), 1);
        let message = client.read();
        assert_eq!(message, ["smessage", "shard", "two"]);
        assert_eq!(matches!(message, Value::Push(_)), hello == "HELLO 3");
        assert_eq!(site.run("PUBSUB CHANNELS"), ["news"]);
        client.pipeline(["UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"]);
    }
}

fn subscriptions_are_confirmed_and_counted(mode: Mode) {
    let site = mode.start();
    let script = "UNSUBSCRIBE\r\nPUNSUBSCRIBE x\r\nSUBSCRIBE a b a\r\nPSUBSCRIBE p*\r\n\
        SSUBSCRIBE s\r\nPING\r\nPING x\r\nUNSUBSCRIBE a c\r\nUNSUBSCRIBE\r\nSUNSUBSCRIBE\r\n\
        PUNSUBSCRIBE\r\nPING\r\nGET k\r\nSUBSCRIBE again\r\nQUIT\r\n";
    for hello in ["HELLO 2", "HELLO 3"] {
        let [direct, proxied] = [site.primary().client(), site.client()].map(|mut client| {
            client.ok(hello);
            client.send_raw(script.as_bytes());
            String::from_utf8(client.read_until_closed()).unwrap()
        });
        assert_eq!(proxied, direct);
    }
}

fn a_resp2_subscriber_is_restricted_until_it_unsubscribes(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.pipeline(["SELECT 1", "SET k one", "SUBSCRIBE news"]);
    for refused in ["SET k two", "GET k", "MULTI", "CLIENT ID", "SELECT 0"] {
        client.run(refused).assert_error("allowed in this context");
    }
    client.ok("UNSUBSCRIBE");
    assert_eq!(client.run("GET k"), "one");
}

fn a_resp3_subscriber_runs_commands_too(mode: Mode) {
    let site = mode.start();
    let mut client = site.client().resp3();
    client.ok("SUBSCRIBE news");
    assert_eq!(client.pipeline(["SET k v", "GET k"]), ["OK", "v"]);
    site.block(&mut client, "BLPOP queue 0");
    site.ok("PUBLISH news meanwhile");
    assert_eq!(client.read(), ["message", "news", "meanwhile"]);
    site.ok("RPUSH queue item");
    assert_eq!(client.read(), ["queue", "item"]);
    site.assert_converges();
}

fn every_subscriber_gets_every_message_in_order(mode: Mode) {
    let site = mode.start();
    let mut subscribers = [(); 5].map(|()| site.client());
    for subscriber in &mut subscribers {
        subscriber.ok("SUBSCRIBE news");
    }
    let publish = (0..1000).map(|n| format!("PUBLISH news {n}"));
    assert_eq!(site.client().pipeline(publish), [5; 1000]);
    for subscriber in &mut subscribers {
        (0..1000).for_each(|n| assert_eq!(subscriber.read()[2].int(), n));
    }
}

fn a_departed_subscriber_is_not_counted(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.ok("SUBSCRIBE news");
    assert_eq!(site.run("PUBSUB NUMSUB news")[1], 1);
    drop(client);
    eventually_eq(|| site.run("PUBLISH news anyone"), 0);
}

fn keyspace_notifications_arrive(mode: Mode) {
    let site = mode.start();
    site.ok("CONFIG SET notify-keyspace-events KEA");
    let mut client = site.client();
    client.ok("SUBSCRIBE __keyspace@0__:k");
    site.ok("SET k v PX 1");
    for event in ["set", "expire", "expired"] {
        assert_eq!(client.read(), ["message", "__keyspace@0__:k", event]);
    }
}

fn monitor_shows_writes_and_reads(mode: Mode) {
    let site = mode.with("read: { from: primary }");
    let mut monitor = site.client();
    assert_eq!(monitor.run("MONITOR"), "OK");
    site.client().pipeline(["SET watched v", "GET watched"]);
    for expected in [r#""SET" "watched" "v""#, r#""GET" "watched""#] {
        let deadline = std::time::Instant::now() + patience();
        while !monitor.read().text().ends_with(expected) {
            assert!(std::time::Instant::now() < deadline, "no {expected}");
        }
    }
}
