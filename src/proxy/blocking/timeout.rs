//! Finds and changes the timeout of a blocking command.

use std::time::{Duration, Instant};

use crate::command::TimeoutArg;
use crate::resp::{Request, Requests};

#[inline]
pub fn may_block(request: Request<'_>, at: TimeoutArg) -> bool {
    at != TimeoutArg::Block || position(request, at).is_some()
}

fn position(request: Request<'_>, at: TimeoutArg) -> Option<usize> {
    match at {
        TimeoutArg::First => Some(1),
        TimeoutArg::Last | TimeoutArg::LastMillis => Some(request.len() - 1),
        TimeoutArg::Unknown => None,
        TimeoutArg::Block => {
            let (mut index, mut found) = (1, None);
            while index < request.len() && !request.is(index, "streams") {
                if request.is(index, "block") {
                    found = Some(index + 1);
                }
                // A group or consumer may be called anything, "block" too.
                index += if request.is(index, "group") { 3 } else { 1 };
            }
            found
        }
    }
}

pub(super) struct Timeout {
    /// `None` if the argument is not understood. It is then left for Redis to judge.
    position: Option<usize>,
    in_millis: bool,
    pub deadline: Option<Instant>,
}

impl Timeout {
    pub fn starting(now: Instant, request: Request<'_>, at: TimeoutArg) -> Self {
        let in_millis = matches!(at, TimeoutArg::Block | TimeoutArg::LastMillis);
        let parse = |position: usize| match in_millis {
            true => Some(Duration::from_millis(
                request.int(position)?.try_into().ok()?,
            )),
            false => Duration::try_from_secs_f64(
                str::from_utf8(request.arg(position)).ok()?.parse().ok()?,
            )
            .ok(),
        };
        let sane = |length: &Duration| length.as_secs() < u64::from(u32::MAX);
        let found = position(request, at)
            .and_then(|position| Some((position, parse(position).filter(sane)?)));
        Self {
            position: found.map(|(position, _)| position),
            in_millis,
            deadline: found
                .map(|(_, length)| length)
                .filter(|length| !length.is_zero())
                .map(|length| now + length),
        }
    }

    /// The command with only the time that is left at `now`.
    pub fn remaining(&self, request: Request<'_>, now: Instant) -> Requests {
        match self.deadline {
            Some(deadline) => self.replaced(request, deadline.saturating_duration_since(now)),
            None => request.into(),
        }
    }

    /// The command with the shortest timeout there is.
    pub fn shortest(&self, request: Request<'_>) -> Requests {
        self.replaced(request, Duration::ZERO)
    }

    fn replaced(&self, request: Request<'_>, length: Duration) -> Requests {
        // 0 means for ever, and Redis 7.0 rounds 0.001 s down to that.
        let millis = length.as_millis().max(2);
        let text = if self.in_millis {
            millis.to_string()
        } else {
            format!("{}.{:03}", millis / 1000, millis % 1000)
        };
        self.position.map_or_else(
            || request.into(),
            |position| request.with_arg(position, text.as_bytes()),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_a_second(command: &str, at: TimeoutArg) -> String {
        let requests = Requests::of(&command.split(' ').collect::<Vec<_>>());
        let now = Instant::now();
        let rest = Timeout::starting(now, requests.get(0), at)
            .remaining(requests.get(0), now + Duration::from_secs(1));
        rest.get(0)
            .args()
            .map(String::from_utf8_lossy)
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn a_retry_waits_only_for_the_rest_and_never_for_ever() {
        assert_eq!(
            after_a_second("BLPOP k 2.5", TimeoutArg::Last),
            "BLPOP k 1.500"
        );
        assert_eq!(
            after_a_second("BLMPOP 0.5 1 k LEFT", TimeoutArg::First),
            "BLMPOP 0.002 1 k LEFT"
        );
        assert_eq!(after_a_second("BLPOP k 0", TimeoutArg::Last), "BLPOP k 0");
        assert_eq!(after_a_second("BLPOP k -1", TimeoutArg::Last), "BLPOP k -1");
        assert_eq!(
            after_a_second("XREAD BLOCK 3000 STREAMS s $", TimeoutArg::Block),
            "XREAD BLOCK 2000 STREAMS s $"
        );
    }

    #[test]
    fn a_name_is_not_taken_for_the_option() {
        let requests = Requests::of(&[
            "XREADGROUP",
            "GROUP",
            "block",
            "block",
            "STREAMS",
            "block",
            ">",
        ]);
        assert!(!may_block(requests.get(0), TimeoutArg::Block));
    }
}
