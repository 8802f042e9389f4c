//! Waiting on conditions.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// How long anything may take. It is generous because only a failing test waits it out.
pub fn patience() -> Duration {
    let seconds = std::env::var("TWINSPAN_TEST_PATIENCE")
        .map_or(60, |text| text.parse().expect("a number of seconds"));
    Duration::from_secs(seconds)
}

/// Polls until `attempt` succeeds, and fails the test with its last complaint if it never does.
#[track_caller]
pub fn wait_for<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + patience();
    let mut pause = Duration::from_millis(2);
    loop {
        match attempt() {
            Ok(found) => return found,
            Err(complaint) if Instant::now() > deadline => panic!("gave up waiting: {complaint}"),
            Err(_) => std::thread::sleep(pause),
        }
        pause = (pause * 3 / 2).min(Duration::from_millis(100));
    }
}

/// Waits until `condition` holds. `what` names it in the failure.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()).ok_or_else(|| what.to_owned()));
}

/// Waits until `observe` returns `expected`.
#[track_caller]
pub fn eventually_eq<T, E>(mut observe: impl FnMut() -> T, expected: E)
where
    T: PartialEq<E> + Debug,
    E: Debug,
{
    wait_for(|| match observe() {
        seen if seen == expected => Ok(()),
        seen => Err(format!("expected {expected:?}, last saw {seen:?}")),
    });
}
