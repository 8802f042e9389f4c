//! What an application sees: the protocol, every client feature, security and limits.
//!
//! A scenario is a function of the [`Mode`]. One of the macros below makes tests of it.

/// Tests each scenario in both modes, and on Redis with no proxy, which keeps its expectations true.
macro_rules! like_redis {
    ($($scenario:ident),+ $(,)?) => {
        $(tests!($scenario: redis => Direct, split => Split, dual_write => DualWrite);)+
    };
}

/// Tests each scenario in both modes.
macro_rules! in_both_modes {
    ($($scenario:ident),+ $(,)?) => {
        $(tests!($scenario: split => Split, dual_write => DualWrite);)+
    };
}

macro_rules! tests {
    ($scenario:ident: $($name:ident => $mode:ident),+) => {
        mod $scenario {
            $(#[test]
            fn $name() {
                super::$scenario($crate::client::Mode::$mode);
            })+
        }
    };
}

mod auth;
mod blocking;
mod connections;
mod differential;
mod isolation;
mod libraries;
mod limits;
mod outages;
mod protocol;
mod pubsub;
mod routing;
mod scripts;
mod server;
mod site;
mod tracking;
mod transactions;
mod transport;

use site::{Mode, Site};
