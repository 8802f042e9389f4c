//! TLS, Unix sockets, IPv6 and protected mode.

use super::Mode;
use crate::support::*;

in_both_modes!(
    clients_connect_with_tls,
    client_certificates_are_checked,
    servers_are_reached_with_tls,
    a_server_with_an_unknown_certificate_gets_nothing,
    unix_sockets_and_ipv6_work_on_both_sides,
);

fn listener_tls(own: &Certificates, more: &str) -> String {
    format!("tls: {{ cert: {}, key: {}, {more} }}", own.cert, own.key)
}

/// A proxy for the DCs that these flow mappings describe.
fn proxy_for(mode: Mode, a: &str, b: &str, more: &str) -> Proxy {
    let overrides = format!("{{ datacenters: {{ a: {{ {a} }}, b: {{ {b} }} }}, {more} }}");
    Proxy::new(&merge_yaml(&mode.yaml(), &overrides))
}

fn clients_connect_with_tls(mode: Mode) {
    let certificates = Certificates::generate();
    let site = mode.with(&listener_tls(&certificates, ""));
    let connect = || Client::connect_tls(&site.proxy().addr(), certificates.client_config(None));
    let _never_shakes_hands = [site.client(), site.client()];
    assert!(site.client().try_send_raw(b"SET plain 1\r\n").is_ok());

    let (mut client, mut subscriber) = (connect(), connect());
    let large = "v".repeat(3_000_000);
    let replies = client.pipeline([format!("SET k {large}"), "GET k".into()]);
    assert!(replies[1] == large);
    subscriber.ok("SUBSCRIBE news");
    client.ok("PUBLISH news private");
    assert_eq!(subscriber.read()[2], "private");
    assert_eq!(client.run("EXISTS plain"), 0);
}

fn client_certificates_are_checked(mode: Mode) {
    let [own, trusted, foreign] = [(); 3].map(|()| Certificates::generate());
    for (policy, admits_anonymous) in [("required", false), ("optional", true)] {
        let more = format!("client_ca: {}, client_auth: {policy}", trusted.ca);
        let site = mode.with(&listener_tls(&own, &more));
        let admits = |identity| {
            let mut client = Client::connect_tls(&site.proxy().addr(), own.client_config(identity));
            client.try_run("PING").is_ok()
        };
        assert!(admits(Some(&trusted)));
        assert!(!admits(Some(&foreign)));
        assert_eq!(admits(None), admits_anonymous);
    }
}

fn servers_are_reached_with_tls(mode: Mode) {
    let certificates = Certificates::generate();
    let Certificates { ca, cert, key, .. } = &certificates;
    let servers = Redis::builder()
        .tls(&certificates)
        .config("tls-auth-clients yes");
    let a = servers.start();
    let b = mode.partner_of(&a, &servers);
    let tls = format!("tls: {{ ca: {ca}, cert: {cert}, key: {key} }}");
    let dc = |server: &Redis| format!("nodes: [{:?}], {tls}", server.tls_addr());
    let mut proxy = proxy_for(mode, &dc(&a), &dc(&b), "");
    proxy.launch();
    proxy.wait_until_ready();

    let large = "v".repeat(3_000_000);
    proxy.ok(["RPUSH", "list", &large, "last"]);
    assert!(proxy.ok("BLPOP list 0")[1] == large);
    eventually_eq(|| b.ok("LRANGE list 0 -1"), ["last"]);
}

fn a_server_with_an_unknown_certificate_gets_nothing(mode: Mode) {
    let (served, trusted) = (Certificates::generate(), Certificates::generate());
    let servers = Redis::builder().tls(&served);
    let a = servers.start();
    let b = mode.partner_of(&a, &servers);
    let dc = |server: &Redis| {
        format!(
            "nodes: [{:?}], tls: {{ ca: {} }}",
            server.tls_addr(),
            trusted.ca
        )
    };
    let mut proxy = proxy_for(mode, &dc(&a), &dc(&b), "timeouts: { failover_wait: 100ms }");
    proxy.launch();
    assert!(proxy.run("SET k v").is_error());
    proxy.wait_for_log("certificate");
    assert_eq!(a.run("DBSIZE"), 0);
}

fn unix_sockets_and_ipv6_work_on_both_sides(mode: Mode) {
    let servers = Redis::builder().config("bind 127.0.0.1 ::1");
    let a = servers.start();
    let b = mode.partner_of(&a, &servers);
    let mut proxy = proxy_for(
        mode,
        &format!("nodes: ['unix:{}']", a.socket_path().display()),
        &format!("nodes: ['[::1]:{}']", b.port()),
        "listen: ['[::1]:$PORT', 'unix:$DIR/proxy.sock']",
    );
    proxy.launch();
    proxy.wait_until_ready();
    let mut over_unix = Client::connect_unix(&proxy.dir().join("proxy.sock"));
    let mut over_ipv6 = Client::connect(&format!("[::1]:{}", proxy.port()));
    assert_eq!(over_unix.run("INCR n"), 1);
    assert_eq!(over_ipv6.run("INCR n"), 2);
    eventually_eq(|| b.run("GET n"), "2");
}

/// A client that is not on loopback needs an address that is not, so the test runs itself again
/// in a network namespace of its own, which has one and no way out.
#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs `ip` and the right to make a network namespace"]
fn protected_mode_refuses_outsiders_while_there_is_no_password() {
    const OUTSIDER: &str = "192.0.2.1";
    if std::env::var_os("IN_OWN_NETWORK").is_none() {
        let name = "client::transport::protected_mode_refuses_outsiders";
        let script = format!(
            "PATH=$PATH:/usr/sbin; ip link set lo up && ip address add {OUTSIDER}/32 dev lo && \
             exec \"$0\" --ignored {name}"
        );
        let mut command = std::process::Command::new("unshare");
        command.args(["--map-root-user", "--net", "sh", "-c", &script]);
        command
            .arg(std::env::current_exe().unwrap())
            .env("IN_OWN_NETWORK", "1");
        Finished::run(&mut command)
            .assert_code(0)
            .assert_says("1 passed");
        return;
    }
    let outsider = |site: &super::Site| Client::connect_from(OUTSIDER, &site.proxy().addr());
    for mode in [Mode::Split, Mode::DualWrite] {
        let open = mode.start();
        let mut refused = outsider(&open);
        refused.run("SET k v").assert_error("DENIED");
        assert_eq!(refused.read_until_closed(), b"");
        assert_eq!(open.run("EXISTS k"), 0);

        let allowed = mode.with("protected_mode: false");
        assert_eq!(outsider(&allowed).run("SET k v"), "OK");
        let guarded = mode.on(&Redis::builder().password("secret"), "");
        assert_eq!(
            outsider(&guarded).pipeline(["AUTH secret", "SET k v"]),
            ["OK", "OK"]
        );
    }
}
