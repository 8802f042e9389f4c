//! CLIENT TRACKING.

use super::{Mode, Site};
use crate::support::*;

like_redis!(
    a_read_key_is_invalidated_once,
    resp2_clients_redirect_invalidations,
    broadcasts_follow_prefixes,
    opt_in_tracks_the_next_read_only,
    noloop_skips_the_clients_own_writes,
    a_flush_invalidates_everything,
    tracking_can_be_turned_off,
);
in_both_modes!(a_tracking_client_learns_that_its_server_forgot_it);

fn tracker(site: &Site, options: &str) -> Client {
    let mut client = site.client().resp3();
    client.ok(format!("CLIENT TRACKING ON {options}"));
    client
}

#[track_caller]
fn assert_invalidates(push: Value, key: &str) {
    assert!(matches!(push, Value::Push(_)), "{push:?}");
    assert!(push[0] == "invalidate" && push[1] == [key], "{push:?}");
}

fn a_read_key_is_invalidated_once(mode: Mode) {
    let site = mode.start();
    site.ok("MSET a 1 b 1");
    // By now a replica could answer these reads.
    site.assert_converges();
    let mut client = tracker(&site, "");
    assert_eq!(client.run("MGET a b"), ["1", "1"]);
    site.primary().client().pipeline(["INCR a", "INCR a"]);
    site.client().pipeline(["INCR unread", "INCR b"]);
    assert_invalidates(client.read(), "a");
    assert_invalidates(client.read(), "b");
    assert_eq!(client.run("MGET a b"), ["3", "2"]);
}

fn resp2_clients_redirect_invalidations(mode: Mode) {
    let site = mode.start();
    let (mut listener, mut reader) = (site.client(), site.client());
    let id = listener.ok("CLIENT ID").int();
    listener.ok("SUBSCRIBE __redis__:invalidate");
    let nobody = reader.run("CLIENT TRACKING ON REDIRECT 999999");
    nobody.assert_error("does not exist");
    reader.ok(format!("CLIENT TRACKING ON REDIRECT {id}"));
    assert_eq!(reader.run("CLIENT GETREDIR"), id);
    assert_eq!(reader.ok("CLIENT TRACKINGINFO").field("redirect"), id);
    reader.ok("GET k");
    site.ok("SET k new");
    let message = listener.read();
    assert!(message[1] == "__redis__:invalidate" && message[2] == ["k"]);
}

fn broadcasts_follow_prefixes(mode: Mode) {
    let site = mode.start();
    let mut client = tracker(&site, "BCAST PREFIX user:");
    site.ok("SET other 1");
    site.ok("SET user:1 1");
    assert_invalidates(client.read(), "user:1");
}

fn opt_in_tracks_the_next_read_only(mode: Mode) {
    let site = mode.start();
    let mut client = tracker(&site, "OPTIN");
    for command in [
        "GET before",
        "CLIENT CACHING YES",
        "GET chosen",
        "GET after",
    ] {
        client.ok(command);
    }
    site.ok("MSET before 1 after 1");
    site.ok("SET chosen 1");
    assert_invalidates(client.read(), "chosen");
}

fn noloop_skips_the_clients_own_writes(mode: Mode) {
    let site = mode.start();
    let mut client = tracker(&site, "NOLOOP");
    client.ok("MGET own other");
    assert_eq!(client.run("SET own 1"), "OK");
    site.ok("SET other 1");
    assert_invalidates(client.read(), "other");
    site.assert_converges();
}

fn a_flush_invalidates_everything(mode: Mode) {
    let site = mode.start();
    let mut client = tracker(&site, "");
    client.ok("GET k");
    site.ok("FLUSHALL");
    let push = client.read();
    assert!(push[0] == "invalidate" && push[1].is_nil(), "{push:?}");
}

fn tracking_can_be_turned_off(mode: Mode) {
    let site = mode.start();
    let mut client = tracker(&site, "");
    client.pipeline(["GET k", "CLIENT TRACKING OFF"]);
    site.ok("SET k new");
    assert_eq!(client.run("GET k"), "new");
    assert_eq!(client.run("CLIENT GETREDIR"), -1);
}

/// Clients drop their cache on either sign. Silence would leave it stale for ever.
fn a_tracking_client_learns_that_its_server_forgot_it(mode: Mode) {
    let site = mode.start();
    let mut client = tracker(&site, "");
    client.ok("GET k");
    site.on_every_server("CLIENT KILL TYPE normal");
    match client.try_read() {
        Ok(push) => assert!(push[0] == "invalidate" && push[1].is_nil(), "{push:?}"),
        Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::UnexpectedEof),
    }
}
