use super::*;
use crate::topology::sentinel::{Opinion, Server};

fn world(extra: &str) -> World {
    World::new(&format!(
        "mode: split\nlocal_dc: b\n{extra}\n\
         datacenters: {{ a: {{ nodes: [a1:1, a2:1] }}, b: {{ nodes: [b1:1] }} }}"
    ))
}

/// `a1` is the master at offset 10, and both replicas are in sync.
fn healthy(extra: &str) -> World {
    let mut world = world(extra);
    world.hear("a1", master("x", 10));
    world.hear("a2", replica("x", 10, Link::Up));
    world.hear("b1", replica("x", 10, Link::Up));
    world
}

#[test]
fn writes_wait_until_every_node_has_been_asked() {
    let mut world = world("");
    world.assert_writes("wait");
    world.hear("a1", master("x", 0));
    world.hear("a2", down());
    world.assert_writes("wait");
    world.hear("b1", down());
    world.assert_writes("a1");
}

#[test]
fn each_policy_picks_its_readers() {
    for (policy, expected) in [
        ("local", &["b1"][..]),
        ("primary", &[]),
        ("replica", &["b1"]),
        ("any", &["a1", "a2", "b1"]),
    ] {
        let world = healthy(&format!("read: {{ from: {policy} }}"));
        assert_eq!(world.readers(), expected, "{policy}");
    }
}

#[test]
fn without_a_local_copy_local_reads_the_primary_and_replica_another_replica() {
    for (policy, expected) in [("local", &[][..]), ("replica", &["a2"])] {
        let mut world = healthy(&format!("read: {{ from: {policy} }}"));
        world.hear("b1", down());
        assert_eq!(world.readers(), expected, "{policy}");
    }
}

#[test]
fn nearest_goes_by_round_trips_and_ignores_one_slow_answer() {
    let mut world = world("read: { from: nearest }");
    let after = |millis, answer| ServerAnswer {
        round_trip: Some(Duration::from_millis(millis)),
        ..answer
    };
    world.hear("a1", after(30, master("x", 10)));
    world.hear("a2", after(2, replica("x", 10, Link::Up)));
    world.hear("b1", after(20, replica("x", 10, Link::Up)));
    world.hear("a2", after(100, replica("x", 10, Link::Up)));
    assert_eq!(world.readers(), ["a2"]);
}

#[test]
fn a_replica_vouches_only_for_offsets_that_it_has_reached() {
    let mut world = healthy("");
    let before = world.caught_up("b1");
    let written = world.hear("a1", master("x", 20));
    world.hear("b1", replica("x", 19, Link::Up));
    assert_eq!(world.caught_up("b1"), before);
    world.hear("b1", replica("x", 20, Link::Up));
    assert_eq!(world.caught_up("b1"), written);

    world.hear("b1", replica("restarted", 900, Link::Up));
    assert_eq!(world.caught_up("b1"), 0);
    assert!(world.readers().is_empty());
}

#[test]
fn a_replica_beyond_max_lag_is_passed_over() {
    let mut world = healthy("");
    world.hear("a1", master("x", 20));
    world.pass(900);
    world.hear("b1", replica("x", 10, Link::Up));
    assert_eq!(world.readers(), ["b1"]);
    world.pass(200);
    world.hear("b1", replica("x", 10, Link::Up));
    assert!(world.readers().is_empty());
}

#[test]
fn without_the_master_writes_fail_fast_and_copies_with_data_serve() {
    let mut world = healthy("");
    world.hear("a1", down());
    world.hear("b1", replica("x", 10, Link::Down));
    world.assert_writes("fail: no master: a1:1 in DC a is unreachable");
    assert_eq!(world.fallbacks(), ["b1"]);
    world.hear("b1", replica("y", 0, Link::DownAndEmpty));
    assert_eq!(world.fallbacks(), ["a2"]);
}

#[test]
fn a_handover_holds_writes_and_stale_reads_for_a_bounded_time() {
    let mut world = healthy("");
    world.hear("a1", replica("x", 10, Link::Down));
    world.assert_writes("wait");
    assert!(world.fallbacks().is_empty());
    world.pass(11_000);
    world.assert_writes("fail");
    world.hear("b1", master("y", 10));
    world.assert_writes("b1");
}

#[test]
fn no_order_of_answers_during_a_handover_fails_a_write() {
    let answers = |index| match index {
        0 => ("a1", replica("y", 10, Link::Up).in_epoch(5, "b")),
        1 => ("a2", replica("y", 10, Link::Up).in_epoch(5, "b")),
        _ => ("b1", master("y", 10)),
    };
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        let mut world = healthy("");
        for (node, answer) in order.map(answers) {
            world.hear(node, answer);
            assert!(!world.writes().starts_with("fail"), "{order:?}");
        }
        world.assert_writes("b1");
    }
}

#[test]
fn several_masters_are_refused_unless_primary_dc_decides() {
    for (pin, expected) in [("", "fail: several"), ("primary_dc: a", "a1")] {
        let mut world = healthy(pin);
        world.hear("b1", master("y", 10));
        world.hear("a1", master("x", 10));
        world.assert_writes(expected);
    }
    healthy("primary_dc: b").assert_writes("fail: primary_dc is b, but the master is a1:1");
}

#[test]
fn an_old_master_stays_out_even_while_the_new_one_is_down_or_flushed() {
    let mut world = healthy("");
    world.hear("b1", master("y", 10).in_epoch(5, "b"));
    world.assert_writes("b1");
    world.hear("b1", master("y", 11));
    world.assert_writes("b1");
    world.hear("b1", down());
    world.hear("a1", master("x", 10));
    world.hear("a2", replica("x", 10, Link::Up));
    world.assert_writes("fail: a switchover made DC b the primary");
    assert!(world.fallbacks().is_empty());
}

#[test]
fn an_old_master_that_has_the_epoch_too_is_still_out() {
    let mut world = healthy("");
    world.hear("b1", master("y", 10).in_epoch(5, "b"));
    world.hear("a1", master("z", 10).in_epoch(5, "b"));
    world.assert_writes("b1");
    world.hear("b1", replica("z", 10, Link::Up).in_epoch(5, "b"));
    world.assert_writes("a1");
}

#[test]
fn a_master_that_returns_waits_for_the_others_to_be_asked_again() {
    let mut world = healthy("");
    for node in ["a1", "a2", "b1"] {
        world.hear(node, down());
    }
    world.hear("a1", master("x", 10));
    world.hear("a2", down());
    world.assert_writes("wait");
    world.hear("b1", master("y", 10).in_epoch(5, "b"));
    world.hear("a1", master("x", 10));
    world.hear("a2", down());
    world.assert_writes("b1");
}

#[test]
fn a_reload_that_adds_a_node_or_changes_the_password_causes_no_gap() {
    let mut world = healthy("");
    let old = world.node("a1");
    let settings = Settings::from_yaml(
        "mode: split\nlocal_dc: b\n\
         datacenters: { a: { nodes: [a1:1, a3:1], password: p }, b: { nodes: [b1:1] } }",
    );
    world.state.configure(Arc::new(settings), world.now);
    world.pass(1);
    world.assert_writes("a1");
    assert!(old.is_retired() && world.node("a1").login.is_some());
}

fn opinion(epoch: u64, master: &str, promoted: Option<&str>) -> Answer {
    let server = |host| {
        let address = Address::tcp(host, 1);
        let ip = address.ip();
        Server { address, ip }
    };
    Answer::Sentinel(Opinion {
        epoch,
        master: Address::tcp(master, 1),
        promoted: promoted.map(|host| Address::tcp(host, 1)),
        servers: ["10.1.0.2", "10.2.0.2"].map(server).into(),
        sentinels: 3,
        quorum: 2,
    })
}

fn under_sentinels() -> World {
    let mut world = World::new(
        "mode: split\nlocal_dc: b\ndatacenters:\n  \
         a: { sentinel: { name: m, nodes: [s1:1, s2:1] }, networks: [10.0.0.0/8] }\n  \
         b: { sentinel: { name: m, nodes: [s3:1] }, networks: [10.2.0.0/16] }",
    );
    for sentinel in ["s1", "s2", "s3"] {
        world.hear(sentinel, opinion(1, "10.1.0.2", None));
    }
    world.hear("10.1.0.2", master("x", 10));
    world.hear("10.2.0.2", replica("x", 10, Link::Up));
    world
}

#[test]
fn sentinels_are_followed_from_the_promotion_on_and_never_back() {
    let mut world = under_sentinels();
    assert_eq!(world.readers(), ["10.2.0.2"]);
    world.hear("10.1.0.2", down());
    world.assert_writes("wait");
    assert_eq!(world.fallbacks(), ["10.2.0.2"]);

    world.hear("s3", opinion(1, "10.1.0.2", Some("10.2.0.2")));
    world.assert_writes("wait");
    world.hear("10.2.0.2", master("y", 10));
    world.assert_writes("10.2.0.2");

    world.hear("s3", opinion(2, "10.2.0.2", None));
    world.hear("s3", down());
    world.hear("10.1.0.2", master("x", 10));
    world.assert_writes("10.2.0.2");
}

#[test]
fn a_lost_sentinels_word_ends_once_its_master_follows_another() {
    let mut world = under_sentinels();
    world.hear("s3", opinion(2, "10.2.0.2", None));
    world.hear("s3", down());
    // What 10.2.0.2 said before its promotion overrules nothing.
    world.assert_writes("wait");
    world.hear("10.2.0.2", replica("x", 10, Link::Down));
    world.assert_writes("wait");
    world.hear("10.2.0.2", replica("x", 10, Link::Up));
    world.assert_writes("10.1.0.2");
    world.hear("10.2.0.2", down());
    world.assert_writes("10.1.0.2");
}

#[test]
fn of_equal_epochs_a_sentinel_that_answers_wins() {
    let mut world = under_sentinels();
    world.hear("s3", down());
    world.hear("10.1.0.2", down());
    world.hear("10.2.0.2", master("y", 10));
    for sentinel in ["s1", "s2"] {
        world.hear(sentinel, opinion(1, "10.2.0.2", None));
    }
    world.assert_writes("10.2.0.2");
}

#[test]
fn a_dc_with_most_sentinels_cannot_be_lost() {
    let world = under_sentinels();
    let verdicts = crate::topology::placement::judge(&world.state, world.now);
    let survives: Vec<bool> = verdicts.iter().map(|verdict| verdict.survives).collect();
    assert_eq!(survives, [false, true]);
    assert!(verdicts[0].detail.contains("1 of 3 sentinels"));
}
