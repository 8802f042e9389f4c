//! What each command of a batch is, what is really sent for it, and the way back from the replies.

use std::ops::Range;
use std::sync::Arc;

use crate::backend::{Batch, Failure, Outcome, Pipeline};
use crate::command::effect::Rule;
use crate::command::{Catalog, Handling, LastLookup};
use crate::resp::{Replies, Request, Requests};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Nothing that another DC needs to hear of.
    Other,
    Multi,
    Exec,
    /// `DISCARD` or `RESET`.
    Abandon,
    Select,
    Write(Write),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Write {
    pub rule: Rule,
    /// Its [`Spec::index`](crate::command::Spec::index).
    pub spec: usize,
    /// The database that it runs in if every `SELECT` before it succeeds.
    pub db: u32,
}

/// One of the client's commands.
#[derive(Debug)]
pub struct Step {
    pub role: Role,
    /// The index of its reply among those that the server sends.
    pub sent: usize,
    pub probe: Option<usize>,
    /// The error that the client gets instead of the command being run.
    pub refusal: Option<Arc<str>>,
}

#[derive(Debug)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// From each `MULTI` to just past its end.
    pub transactions: Vec<Range<usize>>,
}

/// How a write is sent.
pub enum Sending {
    AsItIs,
    WithProbe,
    Instead(Requests),
}

impl Plan {
    pub fn of(requests: &Requests, catalog: &Catalog, mut db: u32, publishes: bool) -> Self {
        let (mut transactions, mut opened) = (Vec::new(), None);
        let mut last = LastLookup::default();
        let step = |(index, request): (usize, Request<'_>)| {
            let spec = catalog.lookup_next(request, &mut last);
            let role = match spec.handling {
                Handling::Multi => Role::Multi,
                Handling::Exec => Role::Exec,
                Handling::Discard | Handling::Reset => Role::Abandon,
                Handling::Select => Role::Select,
                _ => Rule::for_command(request, spec)
                    .filter(|&rule| publishes || rule != Rule::Publish)
                    .map_or(Role::Other, |rule| {
                        Role::Write(Write {
                            rule,
                            spec: spec.index,
                            db,
                        })
                    }),
            };
            match role {
                Role::Multi => opened = opened.or(Some(index)),
                Role::Exec | Role::Abandon => {
                    transactions.extend(opened.take().map(|start| start..index + 1));
                }
                Role::Select => db = database(request).unwrap_or(db),
                _ => {}
            }
            Step {
                role,
                sent: index,
                probe: None,
                refusal: None,
            }
        };
        let steps = requests.iter().enumerate().map(step).collect();
        Self {
            steps,
            transactions,
        }
    }

    /// The writes that are going to be sent, each with its index.
    pub fn writes(&self) -> impl Iterator<Item = (usize, Write)> {
        self.writes_in(0..self.steps.len())
    }

    pub fn writes_in(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Write)> {
        range.filter_map(|index| match &self.steps[index] {
            Step {
                role: Role::Write(write),
                refusal: None,
                ..
            } => Some((index, *write)),
            _ => None,
        })
    }

    pub fn has(&self, test: impl Fn(Rule) -> bool) -> bool {
        self.writes().any(|(_, write)| test(write.rule))
    }

    pub fn transaction_of(&self, index: usize) -> Option<Range<usize>> {
        let later = self
            .transactions
            .partition_point(|range| range.end <= index);
        self.transactions
            .get(later)
            .filter(|range| range.contains(&index))
            .cloned()
    }

    /// Keeps a write from running, and with it the rest of its transaction. Returns how many
    /// writes that stops.
    pub fn refuse(&mut self, index: usize, error: &Arc<str>) -> u64 {
        if self.steps[index].refusal.is_some() {
            return 0;
        }
        let range = self.transaction_of(index).unwrap_or(index..index + 1);
        let mut stopped = 0;
        for step in &mut self.steps[range] {
            if let Role::Write(_) = step.role {
                step.refusal = Some(error.clone());
                stopped += 1;
            } else if step.role == Role::Exec {
                let abort = format!("EXECABORT Transaction discarded because of: {error}");
                step.refusal = Some(abort.into());
            }
        }
        stopped
    }

    pub fn refuse_all(&mut self, error: &str) -> u64 {
        let error = error.into();
        let writes: Vec<usize> = self.writes().map(|(index, _)| index).collect();
        writes
            .into_iter()
            .map(|index| self.refuse(index, &error))
            .sum()
    }

    /// The commands to send, unless they are the client's own.
    ///
    /// A transaction's probes follow its `EXEC`: inside, one that the user may not run would abort it.
    pub fn rewrite(
        &mut self,
        requests: &Requests,
        sending: impl Fn(Request<'_>, Write) -> Sending,
    ) -> Option<Requests> {
        let mut sent: Option<Requests> = None;
        let mut probes_due = Vec::new();
        for (index, request) in requests.iter().enumerate() {
            let how = match &self.steps[index] {
                // With an argument, it ends the transaction and its watches whatever the user's rights.
                Step {
                    role: Role::Exec,
                    refusal: Some(_),
                    ..
                } => Sending::Instead(Requests::of(&["EXEC", "refused"])),
                // Something has to use up an `ASKING` that came before.
                Step {
                    refusal: Some(_), ..
                } => Sending::Instead(Requests::of(&["PING"])),
                Step {
                    role: Role::Write(write),
                    ..
                } => sending(request, *write),
                _ => Sending::AsItIs,
            };
            if sent.is_none() && matches!(how, Sending::AsItIs) {
                continue;
            }
            let sent = sent.get_or_insert_with(|| {
                let mut so_far = Requests::new();
                so_far.extend_from(requests, 0..index);
                so_far
            });
            self.steps[index].sent = sent.len();
            match &how {
                Sending::Instead(other) => sent.push(other.get(0)),
                _ => sent.push(request),
            }
            if matches!(how, Sending::WithProbe) {
                probes_due.push(index);
            }
            match self.transaction_of(index) {
                Some(range) if index + 1 < range.end => {}
                Some(range) if moves_keys(requests, range.clone()) => probes_due.clear(),
                _ => probes_due
                    .drain(..)
                    .for_each(|due| self.add_probe(due, requests, sent)),
            }
        }
        sent
    }

    /// Runs the batch in its rewritten form, with no witness.
    pub async fn submit(
        mut self,
        pipeline: &Pipeline,
        mut batch: Batch,
        sending: impl Fn(Request<'_>, Write) -> Sending,
    ) -> Outcome {
        let Some(sent) = self.rewrite(&batch.requests, sending) else {
            return pipeline.submit(batch).await;
        };
        let original = std::mem::replace(&mut batch.requests, sent);
        self.restore(original, pipeline.submit(batch).await)
    }

    fn add_probe(&mut self, index: usize, requests: &Requests, sent: &mut Requests) {
        let step = &mut self.steps[index];
        if let Role::Write(write) = step.role
            && let Some(probe) = write.rule.probe(requests.get(index))
        {
            step.probe = Some(sent.len());
            probe.push_to(sent);
        }
    }

    /// The outcome of the client's `requests`, from that of their rewritten form.
    pub fn restore(&self, requests: Requests, outcome: Outcome) -> Outcome {
        let mut replies = Replies::new();
        // A batch that was not sent may be sent again, and then has to be whole.
        let was_sent = outcome.failure.as_ref().is_none_or(Failure::may_have_run);
        for step in self.steps.iter().filter(|_| was_sent) {
            match (&step.refusal, outcome.replies.get(step.sent)) {
                (Some(error), _) => replies.push_error(error),
                (None, Some(reply)) => replies.push(reply),
                (None, None) => break,
            }
        }
        let failure = outcome.failure.filter(|_| replies.len() < requests.len());
        Outcome {
            requests,
            replies,
            failure,
        }
    }
}

/// The database that a `SELECT` names.
pub fn database(select: Request<'_>) -> Option<u32> {
    select.int(1)?.try_into().ok()
}

/// Whether a probe after this transaction might look at another value than its command wrote.
fn moves_keys(requests: &Requests, mut transaction: Range<usize>) -> bool {
    const MOVERS: [&str; 9] = [
        "select", "rename", "renamenx", "move", "copy", "swapdb", "eval", "evalsha", "fcall",
    ];
    transaction.any(|index| MOVERS.iter().any(|name| requests.get(index).is(0, name)))
}
