//! HELLO and CLIENT, which are about the proxy's clients rather than its own connections.

use super::Mode;
use super::site::field;
use crate::support::*;

like_redis!(
    resp2_and_resp3_clients_work_side_by_side,
    hello_describes_the_connection,
    names_and_ids_belong_to_one_client,
    client_info_describes_the_caller,
    client_kill_closes_the_chosen_clients,
    client_unblock_wakes_a_client,
    client_reply_silences_replies,
);
in_both_modes!(
    client_list_has_only_the_proxys_clients,
    client_setinfo_is_kept_per_client,
    an_idle_client_is_closed_if_configured,
);

fn resp2_and_resp3_clients_work_side_by_side(mode: Mode) {
    let site = mode.with("workers: 1");
    let (mut old, mut new) = (site.client(), site.client().resp3());
    old.pipeline(["HSET hash f v", "SADD set m", "ZADD zset 1.5 m"]);
    let commands = [
        "HGETALL hash",
        "SMEMBERS set",
        "ZINCRBY zset 0 m",
        "GET none",
        "CLIENT GETNAME",
        "CONFIG GET maxmemory",
        "BLPOP none 0.001",
        "EVAL 'redis.setresp(3); return {true, {big_number=\"1\"}}' 0",
    ];
    let direct = || site.primary().client();
    assert_eq!(new.pipeline(commands), direct().resp3().pipeline(commands));
    assert_eq!(old.pipeline(commands), direct().pipeline(commands));

    let switching = old.pipeline(["HELLO 3", "HGETALL hash", "HELLO 2", "HGETALL hash"]);
    assert!(matches!(switching[1], Value::Map(_)));
    assert!(matches!(switching[3], Value::Array(_)));
}

fn hello_describes_the_connection(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    let direct = site.primary().ok("HELLO 3");
    assert_eq!(client.ok("HELLO").field("proto"), 2);
    let hello = client.ok("HELLO 3 SETNAME greeter");
    assert!(matches!(hello, Value::Map(_)));
    assert_eq!(hello.field("proto"), 3);
    assert_eq!(hello.field("id"), client.ok("CLIENT ID"));
    for name in ["server", "version", "mode", "role", "modules"] {
        assert_eq!(hello.field(name), direct.field(name));
    }
    assert_eq!(client.run("CLIENT GETNAME"), "greeter");
    assert_eq!(client.ok("HELLO").field("proto"), 3);
}

fn names_and_ids_belong_to_one_client(mode: Mode) {
    let site = mode.start();
    let mut clients: Vec<_> = (0..4).map(|_| site.client()).collect();
    let ids = clients.iter_mut().map(|each| each.ok("CLIENT ID").int());
    assert_eq!(std::collections::BTreeSet::from_iter(ids).len(), 4);

    clients[0].ok("CLIENT SETNAME first");
    let spaced = "CLIENT SETNAME 'a b'";
    assert_eq!(clients[0].run(spaced), site.primary().run(spaced));
    assert_eq!(clients[0].run("CLIENT GETNAME"), "first");
    assert_eq!(clients[2].run("CLIENT GETNAME"), Value::Nil);
    clients[0].ok("CLIENT SETNAME ''");
    assert_eq!(clients[0].run("CLIENT GETNAME"), Value::Nil);
}

fn client_info_describes_the_caller(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.pipeline(["SELECT 4", "HELLO 3 SETNAME me"]);
    let line = client.ok("CLIENT INFO").text();
    for (name, value) in [
        ("id", client.ok("CLIENT ID").int().to_string().as_str()),
        ("addr", &client.local_addr()),
        ("laddr", &format!("127.0.0.1:{}", site.port())),
        ("name", "me"),
        ("db", "4"),
        ("user", "default"),
        ("resp", "3"),
    ] {
        assert_eq!(field(&line, name).as_deref(), Some(value), "{line}");
    }
    // Clients such as redis-py parse these as integers, and fail if one is missing.
    for name in "age idle sub psub multi qbuf qbuf-free obl oll omem argv-mem tot-mem".split(' ') {
        let number = field(&line, name).and_then(|value| value.parse::<i64>().ok());
        assert!(number.is_some(), "no {name} in {line}");
    }
}

fn client_list_has_only_the_proxys_clients(mode: Mode) {
    let site = mode.start();
    let mut clients = ["a", "b", "c"].map(|name| {
        let mut client = site.client();
        client.ok(["CLIENT", "SETNAME", name]);
        client
    });
    clients[2].ok("SUBSCRIBE news");
    let mut names = |command| {
        let list = clients[0].ok(command).text();
        let mut names: Vec<_> = list.lines().flat_map(|line| field(line, "name")).collect();
        names.sort();
        names
    };
    assert_eq!(names("CLIENT LIST"), ["a", "b", "c"]);
    assert_eq!(names("CLIENT LIST TYPE normal"), ["a", "b"]);
    assert_eq!(names("CLIENT LIST TYPE pubsub"), ["c"]);
}

fn client_setinfo_is_kept_per_client(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.ok("CLIENT SETINFO LIB-NAME mylib");
    client.ok("CLIENT SETINFO lib-ver 1.2");
    assert!(client.run("CLIENT SETINFO colour red").is_error());
    assert!(client.run("CLIENT SETINFO lib-name 'a b'").is_error());
    let line = client.ok("CLIENT INFO").text();
    assert_eq!(field(&line, "lib-name").unwrap(), "mylib");
    assert_eq!(field(&line, "lib-ver").unwrap(), "1.2");
    assert!(!site.ok("CLIENT INFO").text().contains("mylib"));
}

fn client_kill_closes_the_chosen_clients(mode: Mode) {
    let site = mode.start();
    let mut killer = site.client();
    let [mut by_id, mut by_addr, mut subscriber, mut spared] = [(); 4].map(|()| site.client());
    let id = by_id.ok("CLIENT ID").int();
    by_addr.ok("PING");
    subscriber.ok("SUBSCRIBE news");
    let (mut blocked, blocked_id) = site.blocked_in("BLPOP queue 0");

    assert_eq!(killer.run(format!("CLIENT KILL ID {id}")), 1);
    assert_eq!(killer.run(["CLIENT", "KILL", &by_addr.local_addr()]), "OK");
    assert_eq!(killer.run("CLIENT KILL TYPE pubsub"), 1);
    assert_eq!(killer.run(format!("CLIENT KILL ID {blocked_id}")), 1);
    for victim in [&mut by_id, &mut by_addr, &mut subscriber, &mut blocked] {
        assert_eq!(victim.read_until_closed(), b"");
    }
    assert_eq!(killer.run("CLIENT KILL ID 999999"), 0);
    let nobody = killer.run("CLIENT KILL 127.0.0.1:1");
    nobody.assert_error("No such client");
    assert_eq!(spared.run("INCR n"), 1);

    let own = format!("CLIENT KILL ID {}", killer.ok("CLIENT ID").int());
    assert_eq!(killer.run(&own), 0);
    assert_eq!(killer.run(own + " SKIPME no"), 1);
    assert_eq!(killer.read_until_closed(), b"");
}

fn client_unblock_wakes_a_client(mode: Mode) {
    let site = mode.start();
    let (mut client, id) = site.blocked_in("BLPOP queue 0");
    assert_eq!(site.run(format!("CLIENT UNBLOCK {id}")), 1);
    assert_eq!(client.read(), Value::NilArray);
    assert_eq!(site.run(format!("CLIENT UNBLOCK {id}")), 0);

    site.block(&mut client, "XREAD BLOCK 0 STREAMS stream $");
    assert_eq!(site.run(format!("CLIENT UNBLOCK {id} ERROR")), 1);
    client.read().assert_error("UNBLOCKED");
    site.ok("RPUSH queue item");
    assert_eq!(client.run("LLEN queue"), 1);
}

fn client_reply_silences_replies(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut client = site.client();
    client.send_raw(b"CLIENT REPLY OFF\r\nINCR n\r\nNOSUCH\r\nGET n\r\n");
    eventually_eq(|| site.run("GET n"), "1");
    assert_eq!(client.run("CLIENT REPLY ON"), "OK");
    client.send_raw(b"CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\n");
    assert_eq!(client.read(), 3);
    site.assert_converges();
}

fn an_idle_client_is_closed_if_configured(mode: Mode) {
    let site = mode.with("timeouts: { client_idle: 2s }");
    let mut subscriber = site.client();
    subscriber.ok("SUBSCRIBE news");
    let (mut blocked, _) = site.blocked_in("BLPOP queue 0");
    let mut idle = site.client();
    idle.ok("PING");
    assert_eq!(idle.read_until_closed(), b"");

    site.client()
        .pipeline(["PUBLISH news still", "RPUSH queue here"]);
    assert_eq!(subscriber.read(), ["message", "news", "still"]);
    assert_eq!(blocked.read(), ["queue", "here"]);
}
