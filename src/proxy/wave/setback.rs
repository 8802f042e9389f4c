//! Tells a command that a server turned away, and that may be sent again, from one that ran.

use crate::backend::Failure;
use crate::config::Address;
use crate::resp::{OwnedReply, Reply};
use crate::topology::{Node, Unavailable};

#[derive(Debug, PartialEq, Eq)]
pub enum Setback {
    /// The slot is served from this address now.
    Moved(u16, Address),
    /// The slot is moving, and the keys are at this address.
    Ask(u16, Address),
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
    /// Judges the replies of one command or transaction from the server at `from`.
    pub fn of<'a>(
        mut replies: impl DoubleEndedIterator<Item = Reply<'a>>,
        from: &Address,
    ) -> Option<Self> {
        let last = replies.next_back()?.error()?;
        let Some(multi) = replies.next() else {
            return Self::of_error(last, from);
        };
        if !multi.is_ok() {
            return None;
        }
        match last.strip_prefix(b"EXECABORT Transaction discarded because of") {
            Some(b" previous errors.") => {
                replies.find_map(|reply| Self::of_error(reply.error()?, from))
            }
            Some(cause) => Self::of_error(cause.strip_prefix(b": ")?, from),
            None => Self::of_error(last, from),
        }
    }

    /// Whether a server could have said this of a command for `slot`.
    pub fn is_possible(&self, is_cluster: bool, slot: Option<u16>) -> bool {
        match self {
            Self::Unfit => true,
            Self::TryAgain | Self::ClusterDown => is_cluster,
            Self::Moved(named, _) | Self::Ask(named, _) => is_cluster && slot == Some(*named),
        }
    }

    pub fn of_reply(reply: Reply<'_>, from: &Address) -> Option<Self> {
        Self::of_error(reply.error()?, from)
    }

    fn of_error(error: &[u8], from: &Address) -> Option<Self> {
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
        let mut words = error.split(' ');
        let (code, slot, target) = (words.next()?, words.next()?.parse().ok()?, words.next()?);
        let (host, port) = target.rsplit_once(':')?;
        let address = match (host, from) {
            ("" | "?", Address::Tcp { host, .. }) => Address::tcp(host, port.parse().ok()?),
            _ => target.parse().ok()?,
        };
        match code {
            "MOVED" if usize::from(slot) < crate::resp::SLOTS => Some(Self::Moved(slot, address)),
            "ASK" => Some(Self::Ask(slot, address)),
            _ => None,
        }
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
        Setback::of(
            frames.iter().map(|frame| Reply::new(frame.as_bytes())),
            &Address::tcp("origin", 1),
        )
    }

    #[test]
    fn redirects_name_their_target() {
        assert_eq!(
            judge(&["-MOVED 7 10.0.0.1:7000"]),
            Some(Setback::Moved(7, Address::tcp("10.0.0.1", 7000)))
        );
        assert_eq!(
            judge(&["-ASK 7 :7000"]),
            Some(Setback::Ask(7, Address::tcp("origin", 7000)))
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
