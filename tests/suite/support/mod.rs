//! What the tests stand on: real servers, the real binary, and a link that misbehaves on demand.
//!
//! Everything blocks (std threads and sockets), shares no code with the product, and stops when it
//! is dropped. Helpers panic where a test could only fail anyway.
//!
//! | Variable | Chooses |
//! |---|---|
//! | `TWINSPAN_TEST_BINARY` | the `twinspan` to test, by absolute path (the one that Cargo built) |
//! | `TWINSPAN_TEST_SERVER` | the server's binary (`redis-server`); a path to Valkey works |
//! | `TWINSPAN_TEST_TLS_SERVER` | the same for servers with TLS, which not every build has |
//! | `TWINSPAN_TEST_CAPTURE` | the capture of [`DualWrite`]: `proxy` (default) or `replication` |
//! | `TWINSPAN_TEST_VALKEY` | Valkey's binary, for tests that need both servers |
//! | `TWINSPAN_TEST_BROWSER` | the browser that opens the status page (`chromium`) |
//! | `TWINSPAN_TEST_SEEDS` | how many random runs of commands `capture::effects` makes (4) |
//! | `TWINSPAN_TEST_PATIENCE` | the seconds that a condition or a reply may take (60) |

mod certificates;
mod client;
mod cluster;
mod finished;
mod flag;
mod generator;
mod library;
mod port;
mod preload;
mod process;
mod proxy;
mod redis;
mod relay;
mod sentinel;
mod setups;
mod snapshot;
mod tests;
mod value;
mod wait;
mod yaml;

pub use certificates::Certificates;
pub use client::{Client, Command, Connectable, encode};
pub use cluster::Cluster;
pub use finished::Finished;
pub use flag::RaiseOnDrop;
pub use generator::{Args, Generator};
pub use library::Library;
pub use port::Port;
pub use process::{Process, Signal};
pub use proxy::{Proxy, twinspan, wait_for_problem};
pub use redis::{Redis, RedisBuilder};
pub use relay::{Direction, Relay};
pub use sentinel::SentinelGroup;
pub use setups::{DualWrite, Split, capture, dual_write_yaml};
pub use snapshot::{Dataset, Entry, Snapshot, assert_converges, assert_replicates};
pub use value::Value;
pub use wait::{eventually, eventually_eq, patience, wait_for};
pub use yaml::merge_yaml;
