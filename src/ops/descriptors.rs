//! The limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For servers, the journal and the admin listener, so that a crowd of clients cannot starve them.
const RESERVED: u64 = 256;

/// What macOS allows when its hard limit claims to be infinite.
const MODEST: u64 = 10_240;

/// Raises the soft limit as far as it goes, and returns how many clients it has room for.
pub fn room_for_clients() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raise = |wanted: &u64| {
        let limit = Rlimit {
            current: Some(*wanted),
            maximum,
        };
        Some(*wanted) > current && setrlimit(Resource::Nofile, limit).is_ok()
    };
    let Some(current) = current else {
        return usize::MAX;
    };
    let limit = maximum
        .into_iter()
        .chain([MODEST])
        .find(raise)
        .unwrap_or(current);
    usize::try_from(limit - RESERVED.min(limit * 3 / 4)).unwrap_or(usize::MAX)
}
