//! What a reload can change, under open clients.

use std::net::TcpStream;

use super::*;

/// Clients in the middle of things that a reconnect would lose.
struct OpenWork {
    transaction: Client,
    blocked: Client,
    subscriber: Client,
}

impl OpenWork {
    fn begin(proxy: &Proxy) -> Self {
        let (mut transaction, mut blocked, mut subscriber) =
            (proxy.client(), proxy.client(), proxy.client());
        transaction.ok("MULTI");
        transaction.ok("INCR in-transaction");
        blocked.send("BLPOP jobs 0");
        subscriber.ok("SUBSCRIBE news");
        proxy.wait_for_status("a client blocks", |status| {
            status["clients"]["blocked"] == 1
        });
        Self {
            transaction,
            blocked,
            subscriber,
        }
    }

    fn finish(mut self, proxy: &Proxy) {
        self.transaction.ok("INCR in-transaction");
        assert_eq!(self.transaction.ok("EXEC"), [1, 2]);
        proxy.ok("RPUSH jobs one");
        assert_eq!(self.blocked.read(), ["jobs", "one"]);
        eventually_eq(|| proxy.ok("PUBLISH news hello"), 1);
        assert_eq!(self.subscriber.read(), ["message", "news", "hello"]);
    }
}

fn appender(proxy: &Proxy) -> impl FnMut(i64) + Send + use<> {
    let mut client = proxy.client();
    move |number| assert_eq!(client.ok(format!("RPUSH numbers {number}")), number)
}

#[test]
fn split_keeps_every_client_and_write_through_changes() {
    let mut split = Split::start();
    let second = split.master.start_replica();
    let extra = Port::reserve();
    let work = OpenWork::begin(&split.proxy);
    let changes = [
        "read: { from: primary, max_lag: 2s }".to_owned(),
        format!("datacenters: {{ c: {{ {} }} }}", second.yaml()),
        "primary_dc: a".into(),
        format!("datacenters: {{ a: {{ {} }} }}", split.master.yaml()),
        format!(
            "{{ datacenters: {{ c: null, b: {{ {} }} }}, read: {{ from: local }} }}",
            second.yaml()
        ),
        "{ limits: { max_clients: 500 }, timeouts: { request: 30s }, log: { level: debug } }"
            .into(),
        format!("listen: [$LISTEN, {:?}]", extra.addr()),
    ];
    let last = Counter::during(appender(&split.proxy), |counter| {
        for overrides in &changes {
            change(&mut split.proxy, overrides);
            counter.advances();
        }
    });
    work.finish(&split.proxy);
    assert_has_numbers(&split.master, last);
    eventually("the new replica serves reads", || {
        Client::connect(&extra.addr()).ok("GET other");
        second.calls("get") > 0
    });
}

#[test]
fn dual_write_keeps_every_client_and_write_through_changes() {
    let mut dcs = DualWrite::start();
    let c = Redis::start();
    let work = OpenWork::begin(&dcs.proxy);
    let changes = [
        format!("datacenters: {{ c: {{ {} }} }}", c.yaml()),
        format!("datacenters: {{ b: {{ {} }} }}", dcs.b.yaml()),
        format!("datacenters: {{ a: {{ {} }} }}", dcs.to_a.yaml()),
        "dual_write: { journal: { fsync: always, max_size: 1GB }, conflicts: report }".into(),
        "primary_dc: a".into(),
    ];
    let last = Counter::during(appender(&dcs.proxy), |counter| {
        for overrides in &changes {
            change(&mut dcs.proxy, overrides);
            counter.advances();
        }
    });
    work.finish(&dcs.proxy);
    assert_has_numbers(&dcs.b, last);
    // DC c joined late and may need repairs; each RPUSH must have got the same reply in b.
    assert_eq!(
        dcs.proxy
            .metric("twinspan_link_contradicted_records_total", &[("dc", "b")]),
        0.0
    );
    dcs.proxy.ok("SET for-c 1");
    eventually_eq(|| c.ok("GET for-c"), "1");
    dcs.assert_converges();
}

#[test]
fn primary_dc_moves_the_writes_without_reordering_them() {
    let mut dcs = DualWrite::with("primary_dc: a");
    let work = OpenWork::begin(&dcs.proxy);
    dcs.to_b.delay(std::time::Duration::from_millis(20));
    let last = Counter::during(appender(&dcs.proxy), |counter| {
        for dc in ["b", "a", "b"] {
            change(&mut dcs.proxy, &format!("primary_dc: {dc}"));
            dcs.proxy.wait_for_status("the writes move", |status| {
                status["topology"]["write_dc"] == dc
            });
            counter.advances();
        }
    });
    work.finish(&dcs.proxy);
    assert_has_numbers(&dcs.a, last);
    assert_has_numbers(&dcs.b, last);
    assert_nothing_was_repaired(&dcs.proxy);
}

#[test]
fn a_limit_and_the_deny_list_apply_to_a_client_that_is_already_connected() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&single(&redis));
    let mut client = proxy.client();
    client.ok("KEYS *");
    change(
        &mut proxy,
        "{ deny_commands: [KEYS], limits: { max_bulk_size: 1KiB } }",
    );
    eventually("KEYS is denied", || client.run("KEYS *").is_error());
    client
        .run(["SET", "k", &"x".repeat(2000)])
        .assert_error("bulk");
}

#[test]
fn a_rotated_password_file_is_picked_up() {
    let b = Redis::builder().password("old").start();
    let a = Redis::start();
    let mut proxy = Proxy::new(&format!(
        "mode: dual-write\nlocal_dc: a\ndatacenters:\n  a: {{ {} }}\n  b: {{ {}, password_file: secret }}",
        a.yaml(),
        b.yaml()
    ));
    std::fs::write(proxy.dir().join("secret"), "old\r\n").unwrap();
    proxy.launch();
    let mut operator = b.client();
    proxy.ok("INCR n");
    eventually_eq(|| operator.ok("GET n"), "1");

    operator.ok("CONFIG SET requirepass brand-new");
    operator.ok("CLIENT KILL TYPE normal");
    proxy.ok("INCR n");
    std::fs::write(proxy.dir().join("secret"), "brand-new\n").unwrap();
    eventually_eq(|| operator.ok("GET n"), "2");
    assert!(!(proxy.log() + &proxy.get("/api/status")).contains("brand-new"));
}

#[test]
fn a_renewed_certificate_serves_new_clients_and_leaves_old_ones() {
    let redis = Redis::start();
    let (old, new) = (Certificates::generate(), Certificates::generate());
    let proxy = Proxy::start(&format!(
        "{}tls: {{ cert: {}, key: {} }}",
        single(&redis),
        old.cert,
        old.key
    ));
    let mut early = Client::connect_tls(&proxy.addr(), old.client_config(None));
    early.ok("SET k v");

    std::fs::copy(&new.cert, &old.cert).unwrap();
    wait_for_problem(&proxy, "cannot be used together");
    Client::connect_tls(&proxy.addr(), old.client_config(None)).ok("PING");
    std::fs::copy(&new.key, &old.key).unwrap();
    eventually("the new certificate is served", || {
        Client::connect_tls(&proxy.addr(), new.client_config(None))
            .try_run("PING")
            .is_ok()
    });
    assert_eq!(early.ok("GET k"), "v");
}

#[test]
fn listeners_come_and_go_and_their_clients_stay() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&single(&redis));
    let mut early = proxy.client();
    early.ok("PING");
    let socket = proxy.dir().join("proxy.sock");
    change(&mut proxy, "listen: unix:$DIR/proxy.sock");
    Client::connect_unix(&socket).ok("SET k v");
    assert!(TcpStream::connect(proxy.addr()).is_err());
    assert_eq!(early.ok("GET k"), "v");

    change(&mut proxy, "listen: $LISTEN");
    assert!(!socket.exists());
    change(&mut proxy, "listen: localhost:$PORT");
    assert_eq!(proxy.ok("GET k"), "v");

    let admin = Port::reserve();
    proxy.change_config(&format!("admin: {{ listen: {:?} }}", admin.addr()));
    eventually("the admin listener moves", || {
        proxy.cli(["health", "--admin", &admin.addr()]).code == Some(0)
    });
    assert!(TcpStream::connect(proxy.admin_addr()).is_err());
}

#[test]
fn a_taken_port_refuses_the_whole_reload() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&single(&redis));
    proxy.change_config(&format!(
        "{{ listen: ['localhost:$PORT', 'localhost:{}'], deny_commands: [get] }}",
        redis.port()
    ));
    wait_for_problem(&proxy, "listen: cannot listen on localhost:");
    assert!(proxy.ok("GET k").is_nil());

    proxy.change_config(&format!(
        "{{ listen: $LISTEN, admin: {{ listen: {:?} }} }}",
        redis.addr()
    ));
    wait_for_problem(&proxy, "admin.listen: cannot listen on");
    proxy
        .cli("status")
        .assert_code(0)
        .assert_says("admin.listen: cannot listen on");
}

#[test]
fn a_key_that_needs_a_restart_says_so() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&single(&redis));
    change(&mut proxy, "{ workers: 3, deny_commands: [keys] }");
    assert_eq!(proxy.status()["config"]["needs_restart"][0], "workers");
    proxy
        .cli("status")
        .assert_says("`workers` has changed in the file, but needs a restart");
    proxy.run("KEYS *").assert_error("deny_commands");

    proxy.change_config("{ workers: 2, mode: dual-write }");
    proxy
        .cli("reload")
        .assert_code(1)
        .assert_says("`mode` has changed in the file, but needs a restart");
    proxy.change_config("mode: split");
    proxy.cli("reload").assert_code(0);
    assert_eq!(proxy.status()["problems"], serde_json::json!([]));
}

#[test]
fn removing_a_dc_keeps_its_backlog_and_says_so() {
    let mut dcs = DualWrite::start();
    dcs.proxy.ok("INCR n");
    eventually_eq(|| dcs.b.ok("GET n"), "1");
    dcs.cut();
    dcs.proxy.ok("INCR n");
    dcs.proxy.wait_for_status("there is a backlog", |status| {
        status["replication"]["links"][0]["backlog_records"] != 0
    });
    change(&mut dcs.proxy, "datacenters: { b: null }");
    wait_for_problem(&dcs.proxy, "backlog");
    dcs.proxy.restart();
    wait_for_problem(&dcs.proxy, "backlog");

    change(
        &mut dcs.proxy,
        &format!("datacenters: {{ b: {{ {} }} }}", dcs.b.yaml()),
    );
    eventually_eq(|| dcs.b.ok("GET n"), "2");
}

#[test]
fn the_log_changes_level_and_format() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&single(&redis));
    change(&mut proxy, "log: { level: Error }");
    let quiet_from = proxy.log().len();
    change(&mut proxy, "read: { from: any }");
    assert_eq!(&proxy.log()[quiet_from..], "");

    change(&mut proxy, "log: { level: info, format: JSON }");
    let log = proxy.log();
    let line: serde_json::Value =
        serde_json::from_str(log[quiet_from..].lines().next().unwrap()).unwrap();
    assert_eq!(
        (&line["level"], &line["message"]),
        (&"INFO".into(), &"reloaded the configuration".into())
    );
}
