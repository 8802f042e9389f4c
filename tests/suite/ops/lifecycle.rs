//! Starting, stopping and being replaced.

use std::net::TcpStream;

use super::*;

#[test]
fn a_taken_port_is_a_clear_error() {
    let redis = Redis::start();
    let running = Proxy::start(&single(&redis));
    running
        .cli("run")
        .assert_code(2)
        .assert_says("listen on")
        .assert_says("--take-over");
    let squatter = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = squatter.local_addr().unwrap();
    Proxy::new(&format!("{}admin: {{ listen: {taken} }}", single(&redis)))
        .cli("run")
        .assert_code(2)
        .assert_says(&format!("admin.listen: cannot listen on {taken}"));
}

#[test]
fn a_socket_file_is_replaced_after_a_crash_and_any_other_file_is_left() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&format!("{}listen: unix:$DIR/s", single(&redis)));
    let socket = proxy.dir().join("s");
    proxy.restart();
    Client::connect_unix(&socket).ok("PING");
    assert!(proxy.stop().success() && !socket.exists());

    std::fs::write(&socket, "precious").unwrap();
    proxy
        .cli("run")
        .assert_code(2)
        .assert_says("cannot listen on unix:");
    assert_eq!(std::fs::read_to_string(&socket).unwrap(), "precious");
}

#[test]
fn sigterm_finishes_what_is_in_flight() {
    let split = Split::with("timeouts: { shutdown: 60s, request: 60s, probe: 60s }");
    let mut client = split.proxy.client();
    client.ok("INCR n");
    split.to_master.hold(Direction::Replies);
    client.send("INCR n");
    eventually_eq(|| split.master.ok("GET n"), "2");

    split.proxy.signal(Signal::TERM);
    eventually_eq(|| split.proxy.http("GET", "/readyz", &[]).unwrap().0, 503);
    assert!(TcpStream::connect(split.proxy.addr()).is_err());
    split.to_master.heal();
    assert_eq!(client.read(), 2);
    assert!(split.proxy.process().wait().success());
}

#[test]
fn sigterm_ships_the_backlog() {
    let dcs = DualWrite::with("timeouts: { shutdown: 60s }");
    dcs.proxy.ok("INCR n");
    eventually_eq(|| dcs.b.ok("GET n"), "1");
    dcs.cut();
    dcs.proxy.ok("INCR n");
    dcs.proxy.signal(Signal::TERM);
    dcs.proxy.wait_for_log("shutting down");
    dcs.heal();
    assert!(dcs.proxy.process().wait().success());
    assert_eq!(dcs.b.ok("GET n"), "2");
    dcs.proxy.wait_for_log("every DC has confirmed every write");
}

#[test]
fn sigterm_gives_up_on_a_dc_that_is_down_and_says_what_remains() {
    let mut dcs = DualWrite::with("timeouts: { shutdown: 300ms }");
    dcs.proxy.ok("INCR n");
    eventually_eq(|| dcs.b.ok("GET n"), "1");
    dcs.cut();
    dcs.proxy.ok("INCR n");
    eventually("it is journalled", || {
        dcs.proxy.metric("twinspan_link_backlog_records", &[]) > 0.0
    });
    assert!(dcs.proxy.stop().success());
    dcs.proxy.wait_for_log("for DC b remain in");
    dcs.heal();
    dcs.proxy.launch();
    eventually_eq(|| dcs.b.ok("GET n"), "2");
}

fn take_over(proxy: &Proxy, log: &str) -> Process {
    Process::spawn(
        &mut twinspan(proxy.dir(), "run --take-over"),
        &proxy.dir().join(log),
    )
}

/// Replaces the process twice while each write comes on a new connection.
fn count_through_takeovers(proxy: &Proxy, servers: &[&Redis]) -> Vec<Process> {
    let address = proxy.addr();
    let append = |number| {
        assert_eq!(
            Client::connect(&address).ok(format!("RPUSH numbers {number}")),
            number
        )
    };
    let mut successors = Vec::new();
    let last = Counter::during(append, |counter| {
        for log in ["second.log", "third.log"] {
            let successor = take_over(proxy, log);
            assert!(
                successors
                    .last()
                    .unwrap_or(proxy.process())
                    .wait()
                    .success()
            );
            assert_eq!(proxy.status()["pid"], successor.pid());
            successors.push(successor);
            counter.advances();
        }
    });
    servers
        .iter()
        .for_each(|server| assert_has_numbers(server, last));
    successors
}

#[test]
fn a_new_process_takes_the_port_over_in_split() {
    let split = Split::start();
    count_through_takeovers(&split.proxy, &[&split.master]);
}

#[test]
fn a_new_process_takes_the_port_and_the_journal_over() {
    let dcs = DualWrite::start();
    let _successors = count_through_takeovers(&dcs.proxy, &[&dcs.a, &dcs.b]);
    assert_nothing_was_repaired(&dcs.proxy);
}

#[test]
fn a_successor_with_another_journal_leaves_the_old_process_to_ship_its_own() {
    let dcs = DualWrite::with("timeouts: { shutdown: 60s }");
    dcs.proxy.ok("INCR n");
    eventually_eq(|| dcs.b.ok("GET n"), "1");
    dcs.cut();
    dcs.proxy.ok("INCR n");
    let yaml = std::fs::read_to_string(dcs.proxy.config_path()).unwrap();
    let elsewhere = tempfile::tempdir().unwrap();
    std::fs::write(elsewhere.path().join("proxy.yaml"), yaml).unwrap();
    let _successor = Process::spawn(
        &mut twinspan(elsewhere.path(), "run --take-over"),
        &elsewhere.path().join("log"),
    );
    dcs.proxy.wait_for_log("has taken over");
    assert_eq!(dcs.proxy.ok("GET n"), "2");

    dcs.heal();
    assert!(dcs.proxy.process().wait().success());
    assert_eq!(dcs.b.ok("GET n"), "2");
}

#[test]
fn sharing_an_admin_port_is_no_reason_to_replace_a_proxy() {
    let redis = Redis::start();
    let running = Proxy::start(&single(&redis));
    let unrelated = format!(
        "{}admin: {{ listen: {} }}",
        single(&redis),
        running.admin_addr()
    );
    Proxy::new(&unrelated)
        .cli("run --take-over")
        .assert_code(2)
        .assert_says("admin.listen: cannot listen");
    running.ok("PING");
}

#[test]
fn a_takeover_that_fails_leaves_the_old_process_serving() {
    let redis = Redis::start();
    let proxy = Proxy::start(&single(&redis));
    let clashing = format!(
        "{}listen: [$LISTEN, 'localhost:{}']",
        single(&redis),
        redis.port()
    );
    std::fs::write(proxy.dir().join("next.yaml"), proxy.render(&clashing)).unwrap();
    proxy
        .cli("run --take-over --config next.yaml")
        .assert_code(2)
        .assert_says("cannot listen");
    proxy.ok("SET k v");

    let successor = take_over(&proxy, "next.log");
    assert!(proxy.process().wait().success());
    assert_eq!(proxy.status()["pid"], successor.pid());
}

#[test]
fn a_crowd_beyond_the_limit_on_files_is_turned_away() {
    let redis = Redis::start();
    let mut proxy = Proxy::new(&single(&redis)).after_shell("ulimit -n 64");
    proxy.launch();
    proxy.wait_for_log("the limit on open files leaves room for 16 clients");
    let mut early = proxy.client();
    early.ok("SET k v");
    let mut crowd: Vec<Client> = (0..100).map(|_| proxy.client()).collect();
    crowd
        .last_mut()
        .unwrap()
        .read()
        .assert_error("max number of clients");
    assert_eq!(early.ok("GET k"), "v");
}

#[test]
fn running_out_of_descriptors_does_not_end_the_process() {
    let redis = Redis::start();
    let mut proxy = Proxy::new(&single(&redis)).after_shell("ulimit -n 64");
    proxy.launch();
    let mut early = proxy.client();
    early.ok("INCR n");
    let idlers: Vec<_> = (0..64)
        .map(|_| TcpStream::connect(proxy.admin_addr()).unwrap())
        .collect();
    proxy.wait_for_log("cannot accept connections");
    assert_eq!(early.ok("INCR n"), 2);
    drop(idlers);
    eventually("new clients are served", || {
        proxy.client().try_run("GET n").is_ok_and(|n| n == "2")
    });
    proxy.wait_for_status("it has recovered", |status| {
        status["problems"] == serde_json::json!([])
    });
}

#[test]
#[cfg(target_os = "linux")]
fn the_soft_limit_on_files_is_raised() {
    let redis = Redis::start();
    let mut proxy = Proxy::new(&single(&redis)).after_shell("ulimit -n 900; ulimit -Sn 64");
    proxy.launch();
    let mut crowd: Vec<Client> = (0..100).map(|_| proxy.client()).collect();
    assert!(crowd.iter_mut().all(|client| client.run("PING") == "PONG"));
}
