//! Real client libraries with their default settings. The programs are in `tests/clients`.

use super::Mode;
use crate::support::*;

/// The tests of one library: in both modes, and on a Cluster as each of these kinds of client.
macro_rules! library {
    ($name:ident, $library:expr, on a cluster: [$($test:ident => $kind:literal),*]) => {
        mod $name {
            use super::*;
            library!(@test split, on_one_server($library, Mode::Split));
            library!(@test dual_write, on_one_server($library, Mode::DualWrite));
            $(library!(@test $test, on_a_cluster($library, $kind));)*
        }
    };
    ($name:ident, $library:expr) => {
        library!($name, $library, on a cluster: [cluster => "plain", cluster_aware => "cluster"]);
    };
    (@test $name:ident, $body:expr) => {
        #[test]
        #[ignore = "needs tests/clients/install"]
        fn $name() {
            $body;
        }
    };
}

library!(redis_py, Library::RedisPy);
library!(node_redis, Library::NodeRedis);
library!(ioredis, Library::Ioredis);
library!(redis_rs, Library::RedisRs);
library!(bullmq, Library::BullMq);
// RQ does not support Cluster: its transactions span slots.
library!(rq, Library::Rq, on a cluster: []);

fn on_one_server(library: Library, mode: Mode) {
    let site = mode.start();
    library.run(&format!("{} plain", site.port()));
    // The scripts of BullMQ write keys that they do not declare, which only the replication
    // stream shows.
    if library != Library::BullMq || mode == Mode::Split || capture() == "replication" {
        site.assert_converges();
    }
}

fn on_a_cluster(library: Library, kind: &str) {
    let cluster = Cluster::start(3, 0);
    let datacenters = format!("datacenters: {{ a: {{ {} }} }}", cluster.yaml());
    let proxy = Proxy::start(&format!("mode: split\nlocal_dc: a\n{datacenters}"));
    library.run(&format!("{} {kind}", proxy.port()));
    assert!(!cluster.snapshot().keys.is_empty());
}
