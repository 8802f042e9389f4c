//! How far a command got before it failed.
//!
//! A script can answer with any error code after it has written, so the server's own errors are
//! known by their wording.

use crate::resp::Reply;
use crate::topology::Redirect;

/// How the errors begin that come before a command does.
const TURNED_AWAY: &[&str] = &[
    "NOPERM this user has no permissions",
    "NOPERM User ",
    "NOPERM No permissions to access",
    "NOAUTH Authentication required",
    "NOSCRIPT No matching script",
    "BUSY Redis is busy",
    "BUSY Valkey is busy",
    "LOADING Redis is loading",
    "LOADING Valkey is loading",
    "MASTERDOWN Link with",
    "CLUSTERDOWN The cluster is down",
    "CLUSTERDOWN Hash slot not served",
    "TRYAGAIN Multiple keys request",
    "CROSSSLOT Keys in request don't hash",
    "ERR wrong number of arguments for",
    "ERR Number of keys can't be",
    "ERR Error compiling script",
    "ERR Function not found",
];

/// How the errors begin that come from the state of the server, perhaps in the middle of a script.
const STOPPED: &[&str] = &[
    "OOM ",
    "NOPERM ",
    "READONLY ",
    "MISCONF ",
    "NOREPLICAS ",
    "CLUSTERDOWN ",
    "ERR Script killed",
    "ERR The user executing",
    "ERR ACL failure",
];

/// Whether the server did not even begin the command. Its keys must then not become suspects, or a
/// user without rights could have them copied.
pub fn was_turned_away(reply: Reply<'_>) -> bool {
    reply.error().is_some_and(|error| {
        let raised_in_script = memchr::memmem::find(error, b" script: ").is_some();
        Redirect::parse(error).is_some()
            || (begins_with_any(error, TURNED_AWAY) && !raised_in_script)
    })
}

/// Whether what ended a script here might not end it in another DC.
pub fn was_stopped(reply: Reply<'_>) -> bool {
    reply
        .error()
        .is_some_and(|error| begins_with_any(error, STOPPED))
}

fn begins_with_any(error: &[u8], phrases: &[&str]) -> bool {
    phrases
        .iter()
        .any(|phrase| error.starts_with(phrase.as_bytes()))
}
