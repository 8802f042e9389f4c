//! Reads what a remote did with a batch from its replies.

use super::batch::{Batch, Check, Transaction};
use super::layout::Lane;
use super::stop::Stop;
use crate::journal::Position;
use crate::replicate::feed::Doubt;
use crate::resp::{Replies, Reply};

#[derive(Debug, Default)]
pub struct Verdict {
    /// The transactions that ran, with the checkpoint that each stored.
    pub applied: Vec<(Lane, Position)>,
    /// The number of journal items in them.
    pub delivered: u64,
    pub doubts: Vec<(u64, Doubt)>,
    /// Items that the remote will never take, and its reason.
    pub refused: Vec<(u64, String)>,
    /// A transaction ran although its guard did not, so perhaps out of turn.
    pub unguarded: bool,
    /// Why the first transaction that failed did so.
    pub stop: Option<Stop>,
}

/// Where the replies end early, the remaining transactions are left undecided.
pub fn judge(batch: &Batch, replies: &Replies) -> Verdict {
    let mut verdict = Verdict::default();
    let mut replies = replies.iter();
    for transaction in &batch.transactions {
        let checks = &batch.checks[transaction.checks.clone()];
        if verdict.add(transaction, checks, &mut replies).is_none() {
            break;
        }
    }
    verdict
}

impl Verdict {
    fn add<'a>(
        &mut self,
        transaction: &Transaction,
        checks: &[Check],
        replies: &mut impl Iterator<Item = Reply<'a>>,
    ) -> Option<()> {
        let [watch, guard, multi] = [replies.next()?, replies.next()?, replies.next()?];
        let guard_error = [watch, guard, multi]
            .into_iter()
            .find(|reply| reply.is_error());
        let mut error = guard_error;
        let mut takes_writes = guard_error.is_none();
        for check in checks {
            let queued = replies.next()?;
            if queued.is_error() {
                error = error.or(Some(queued));
                match check.item {
                    Some(item) if takes_writes && is_final(queued) => {
                        self.refused.push((item, summary(queued)));
                    }
                    Some(_) => {}
                    None => takes_writes = false,
                }
            }
        }
        let results = replies.next()?;
        if !results.is_aggregate() {
            let error = error.or(results.is_error().then_some(results));
            self.stop.get_or_insert_with(|| match error {
                None => Stop::overtaken(),
                Some(error) if is_final(error) && takes_writes => Stop::Again(summary(error)),
                Some(error) => Stop::refused(error),
            });
            return Some(());
        }
        if let Some(error) = guard_error {
            self.unguarded = true;
            self.stop.get_or_insert_with(|| Stop::refused(error));
        }
        self.applied.push((transaction.lane, transaction.position));
        for (check, result) in checks.iter().zip(results.items()) {
            let Some(item) = check.item else { continue };
            self.delivered += 1;
            if !check.expect.is_met_by(result) {
                let doubt = if result.is_error() {
                    Doubt::Refused
                } else {
                    Doubt::Contradicted
                };
                self.doubts.push((item, doubt));
            }
        }
        Some(())
    }
}

/// Whether queueing the command will always fail: it is unknown there, too large, or spans slots.
/// Anything else, from `OOM` to `NOPERM`, can pass or be put right, so the link waits for that.
fn is_final(error: Reply<'_>) -> bool {
    matches!(error.error_code(), Some(b"ERR" | b"CROSSSLOT"))
}

/// An error's text, without the user's arguments that Redis quotes in it.
pub fn summary(error: Reply<'_>) -> String {
    let text = String::from_utf8_lossy(error.error().unwrap_or_default());
    let before_arguments = text.split(", with args").next().unwrap_or_default();
    before_arguments
        .chars()
        .filter(|c| !c.is_control())
        .take(200)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replicate::record::Expect;
    use crate::replicate::ship::batch::{Guards, Writes};

    /// Judges replies, separated by commas, to a transaction of item 7, which should answer 1.
    fn verdict(replies: &str) -> Verdict {
        let (mut batch, mut guards, mut writes) =
            (Batch::default(), Guards::default(), Writes::default());
        guards.push(|key| key.push(b'k'), |_| {}, |new| new.push(b'1'));
        let check = Check {
            expect: Expect::Integer(1),
            item: Some(7),
        };
        writes.push_args(0, &[b"INCR", b"n"], check);
        batch.push(0, Position::default(), &mut guards, &mut writes);
        let bytes = replies.replace(", ", "\r\n") + "\r\n";
        judge(&batch, &Replies::parse(bytes.as_bytes()).unwrap())
    }

    #[test]
    fn another_reply_is_doubted_and_does_not_stop_the_link() {
        for (reply, doubts) in [
            (":1", vec![]),
            (":2", vec![(7, Doubt::Contradicted)]),
            ("-WRONGTYPE", vec![(7, Doubt::Refused)]),
        ] {
            let verdict = verdict(&format!(
                "+OK, $-1, +OK, +QUEUED, +QUEUED, *2, +OK, {reply}"
            ));
            assert_eq!(
                (verdict.delivered, verdict.doubts, verdict.stop),
                (1, doubts, None)
            );
        }
    }

    #[test]
    fn a_transaction_that_ran_without_its_guard_is_noticed() {
        let verdict = verdict("+OK, -BUSY, +OK, +QUEUED, +QUEUED, *2, +OK, :1");
        assert!(verdict.unguarded && verdict.stop.is_some());
    }

    #[test]
    fn a_command_is_given_up_only_if_the_remote_takes_other_writes() {
        let refused = |replies| verdict(replies).refused.len();
        assert_eq!(
            refused("+OK, $-1, +OK, +QUEUED, -ERR unknown, -EXECABORT"),
            1
        );
        assert_eq!(refused("+OK, $-1, +OK, +QUEUED, -ERR Protocol error"), 1);
        assert_eq!(refused("+OK, $-1, +OK, +QUEUED, -OOM, -EXECABORT"), 0);
        assert_eq!(
            refused("+OK, $-1, +OK, -ERR quota, -ERR quota, -EXECABORT"),
            0
        );
    }
}
