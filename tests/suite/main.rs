//! Tests of the real binary against real servers. One crate, so that it links once.

mod capture;
mod client;
mod faults;
mod manual;
mod ops;
mod reconcile;
mod ship;
mod support;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod system;
mod topology;
