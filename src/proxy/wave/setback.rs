//! Tells a command that a server turned away, and that may be sent again, from one that ran.

use crate::backend::Failure;
use crate::resp::{OwnedReply, Reply};
use crate::topology::{Node, Redirect, Unavailable};

#[derive(Debug, PartialEq, Eq)]
pub enum Setback {
    /// The slot is served by another node now.
    Moved(Redirect),
    /// The slot is moving, and the keys are on another node.
    Ask(Redirect),
    /// Only some of the keys have moved yet.
    TryAgain,
    ClusterDown,
    /// The server is not, or not yet, what the routes say.
    Unfit,
}

/// The servers' own words. A script can answer with any error after it has written, so a code alone
/// is no proof that nothing ran.
const UNFIT: [&str; 9] = [
    "READONLY You can't write against a read only replica",
    "READONLY Can not run script with write flag on readonly replica",
    "ERR Can not run script with write flag on readonly replica",
    "LOADING Redis is loading the dataset",
    "LOADING Valkey is loading the dataset",
    "MASTERDOWN Link with MASTER is down",
    "UNBLOCKED force unblock from blocking operation",
    "ERR Transaction contains write commands but instance is now a read-only replica",
    "ERR WAIT cannot be used with replica instances",
];

impl Setback {
    /// Judges the replies of one command or transaction.
    pub fn of<'a>(mut replies: impl DoubleEndedIterator<Item = Reply<'a>>) -> Option<Self> {
        let last = replies.next_back()?.error()?;
        let Some(multi) = replies.next() else {
            return Self::of_error(last);
        };
        if !multi.is_ok() {
            return None;
        }
        match last.strip_prefix(b"EXECABORT Transaction discarded because of") {
            Some(b" previous errors.") => replies.find_map(|reply| Self::of_error(reply.error()?)),
            Some(cause) => Self::of_error(cause.strip_prefix(b": ")?),
            None => Self::of_error(last),
        }
    }

    /// Whether a server could have said this of a command for `slot`.
    pub fn is_possible(&self, is_cluster: bool, slot: Option<u16>) -> bool {
        match self {
            Self::Unfit => true,
            Self::TryAgain | Self::ClusterDown => is_cluster,
            Self::Moved(to) | Self::Ask(to) => is_cluster && slot == Some(to.slot),
        }
    }

    pub fn of_reply(reply: Reply<'_>) -> Option<Self> {
        Self::of_error(reply.error()?)
    }

    fn of_error(error: &[u8]) -> Option<Self> {
        let error = str::from_utf8(error).ok()?;
        if UNFIT.iter().any(|words| error.starts_with(words)) {
            return Some(Self::Unfit);
        }
        if error.starts_with("TRYAGAIN Multiple keys request") {
            return Some(Self::TryAgain);
        }
        if error.starts_with("CLUSTERDOWN The cluster is down")
            || error.starts_with("CLUSTERDOWN Hash slot not served")
        {
            return Some(Self::ClusterDown);
        }
        Redirect::parse(error.as_bytes()).map(|to| match to.is_lasting {
            true => Self::Moved(to),
            false => Self::Ask(to),
        })
    }
}

pub fn unavailable_reply(unavailable: &Unavailable) -> OwnedReply {
    OwnedReply::error(&format!("MASTERDOWN {unavailable}"))
}

/// Whether `reply` says that no server could answer, rather than what one thought of the command.
pub fn is_outage(reply: Reply<'_>) -> bool {
    let starts = ["MASTERDOWN", "CLUSTERDOWN", "LOADING", "ERR no reply from"];
    reply.error().is_some_and(|error| {
        starts
            .iter()
            .any(|start| error.starts_with(start.as_bytes()))
    })
}

/// What the client is told of a command that `node` did not answer.
pub fn failure_reply(failure: &Failure, node: &Node, repeatable: bool) -> OwnedReply {
    OwnedReply::error(&match failure {
        Failure::Refused(reply) => return reply.clone(),
        Failure::Withheld(message) => message.clone(),
        Failure::NotSent(cause) => {
            format!("MASTERDOWN cannot reach {node}: {cause}; the command did not run")
        }
        Failure::Unknown(cause) if repeatable => format!("ERR no reply from {node}: {cause}"),
        Failure::Unknown(cause) => {
            format!(
                "ERR outcome unknown: no reply from {node}: {cause}; the command may or may not have run"
            )
        }
        Failure::Overflow => {
            "ERR the command ran, but its reply is past limits.max_output_buffer".to_owned()
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(lines: &[&str]) -> Option<Setback> {
        let frames: Vec<String> = lines.iter().map(|line| format!("{line}\r\n")).collect();
        Setback::of(frames.iter().map(|frame| Reply::new(frame.as_bytes())))
    }

    #[test]
    fn redirects_name_their_target() {
        let to = |is_lasting, host: Option<&str>| Redirect {
            is_lasting,
            slot: 7,
            host: host.map(Into::into),
            port: 7000,
        };
        assert_eq!(
            judge(&["-MOVED 7 10.0.0.1:7000"]),
            Some(Setback::Moved(to(true, Some("10.0.0.1"))))
        );
        assert_eq!(
            judge(&["-ASK 7 :7000"]),
            Some(Setback::Ask(to(false, None)))
        );
    }

    #[test]
    fn a_transaction_is_judged_by_why_it_was_discarded() {
        let readonly = "-READONLY You can't write against a read only replica.";
        let aborted = "-EXECABORT Transaction discarded because of previous errors.";
        assert_eq!(judge(&["+OK", readonly, aborted]), Some(Setback::Unfit));
        assert_eq!(judge(&["+OK", "-ERR unknown command", aborted]), None);
        // Without MULTI the commands ran one by one, so some may have had their effect.
        assert_eq!(
            judge(&["-NOPERM no", ":1", readonly, "-ERR EXEC without MULTI"]),
            None
        );
    }

    #[test]
    fn a_scripts_own_errors_are_not_retried() {
        for error in [
            "-READONLY my table is frozen",
            "-TRYAGAIN later",
            "-MOVED to the archive",
            "-LOADING",
        ] {
            assert_eq!(judge(&[error]), None, "{error}");
        }
    }
}
