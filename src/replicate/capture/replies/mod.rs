//! `capture: proxy`: writes are learnt from the commands and replies that pass through.
//!
//! A batch's keys are noted in the journal, it waits for its turn, it runs, and its effects close
//! the note. Only then does the client hear of it.

mod errors;
mod scripts;
mod strays;
mod transcript;
mod turns;
mod witness;

use std::sync::Arc;

use super::own::answered;
use super::plan::{Plan, Sending};
use super::{InlineCopy, Job, Shared, refusal};
use crate::backend::{Batch, Failure, Outcome};
use crate::command::effect::Rule;
use crate::config::Fsync;
use crate::journal::Refused;
use crate::resp::Requests;
use crate::topology::Routes;
use scripts::{Scripts, Sha};
use strays::Strays;
use turns::Lanes;
use witness::{CopyWitness, Subject, WriteWitness};

pub struct ReplyCapture {
    shared: Arc<Shared>,
    lanes: Lanes,
    scripts: Scripts,
    strays: Arc<Strays>,
}

impl ReplyCapture {
    pub(super) fn new(shared: Arc<Shared>) -> Arc<Self> {
        Arc::new(Self {
            lanes: Lanes::default(),
            scripts: Scripts::new(shared.own.clone()),
            strays: Strays::new(shared.journal.clone(), shared.own.clone()),
            shared,
        })
    }

    pub(super) async fn write(self: &Arc<Self>, job: Job<'_>, batch: Batch, plan: Plan) -> Outcome {
        let scripts = self.learn_scripts(job, &plan, &batch.requests).await;
        let reply_limit = batch.reply_limit;
        let mut outcome = self.run(job, batch, plan).await;

        // The journal would not take the note, so nothing has run. The reads still can.
        if let Some(Failure::Withheld(error)) = &outcome.failure {
            let (db, publishes) = (job.context.profile.db, job.settings.dual_write.publish);
            let mut plan = Plan::of(&outcome.requests, job.catalog, db, publishes);
            self.shared
                .counters
                .refused_writes
                .add(plan.refuse_all(error));
            let batch = Batch {
                reply_limit,
                ..Batch::new(outcome.requests)
            };
            return plan
                .submit(job.pipeline, batch, |_, _| Sending::AsItIs)
                .await;
        }

        if let Err(refused) = self.store(job).await {
            outcome.replies.clear();
            outcome.failure = Some(Failure::Unknown(refused.to_string()));
        }
        for (index, sha) in scripts {
            if outcome
                .replies
                .get(index)
                .is_some_and(|reply| !reply.is_error())
            {
                self.scripts.share(&sha, job.context).await;
            }
        }
        outcome
    }

    /// The scripts that the batch carries or names, each with its command's index.
    async fn learn_scripts(
        &self,
        job: Job<'_>,
        plan: &Plan,
        requests: &Requests,
    ) -> Vec<(usize, Sha)> {
        let mut scripts = Vec::new();
        for (index, write) in plan.writes() {
            if write.rule == Rule::Script && !job.unrestricted {
                self.shared.counters.restricted_scripts.add(1);
            } else if matches!(write.rule, Rule::Script | Rule::Library) {
                let sha = self.scripts.learn(requests.get(index), job.context).await;
                scripts.extend(sha.map(|sha| (index, sha)));
            }
        }
        scripts
    }

    async fn run(self: &Arc<Self>, job: Job<'_>, mut batch: Batch, mut plan: Plan) -> Outcome {
        let Job {
            pipeline, context, ..
        } = job;
        let client_id = pipeline.server_side_id().await;
        let user = context.profile.user();
        let rewritten = plan.rewrite(&batch.requests, |request, write| {
            if write.rule.probe(request).is_some() && self.shared.rights.may_probe(user) {
                return Sending::WithProbe;
            }
            job.sparing_flush(request, write)
                .map_or(Sending::AsItIs, Sending::Instead)
        });
        let subject = Arc::new(Subject {
            plan,
            original: rewritten.map(|sent| std::mem::replace(&mut batch.requests, sent)),
        });

        let outcome = match WriteWitness::note(self, job, client_id, &subject, &batch.requests) {
            Err(refused) => batch.fail(Failure::Withheld(refusal(refused))),
            Ok(mut witness) => {
                let turn = self.lanes.turn(context.node, context.routes, pipeline.id());
                match tokio::time::timeout(job.settings.timeouts.request, turn).await {
                    Ok(turn) => {
                        witness.turn = Some(turn);
                        batch.witness = Some(witness);
                        pipeline.submit(batch).await
                    }
                    Err(_) => {
                        batch.fail(Failure::NotSent("earlier writes have no answer yet".into()))
                    }
                }
            }
        };
        if subject.original.is_none() {
            return outcome;
        }

        let mut probes = subject
            .plan
            .steps
            .iter()
            .filter_map(|step| outcome.replies.get(step.probe?));
        if probes.any(|reply| reply.error_code() == Some(b"NOPERM")) {
            self.shared.rights.forbid_probes(user);
        }
        // The witness has let go of its share, unless the connection's task was cancelled.
        match Arc::try_unwrap(subject) {
            Ok(Subject { plan, original }) => plan.restore(original.unwrap_or_default(), outcome),
            Err(subject) => subject
                .plan
                .restore(subject.original.clone().unwrap_or_default(), outcome),
        }
    }

    /// Makes the effects as durable as the settings ask, before the client hears of them.
    async fn store(&self, job: Job<'_>) -> Result<(), Refused> {
        let journal = &self.shared.journal;
        if job.settings.dual_write.journal.fsync != Fsync::Always {
            // The journal tries again. After a crash before that, the stored note gets the keys repaired.
            let _retried = journal.flush();
            return Ok(());
        }
        let end = journal.end();
        journal.flush()?;
        journal.synced(end).await
    }

    pub(super) async fn copy(&self, mut copy: InlineCopy, routes: &Routes) -> Result<bool, String> {
        let pipeline = self.shared.own.pipeline(&copy.node, copy.db);
        let mut batch = Batch::new(std::mem::take(&mut copy.reads));
        let turn = self.lanes.turn(&copy.node, routes, pipeline.id()).await;
        let (done, journalled) = tokio::sync::oneshot::channel();
        let journal = self.shared.journal.clone();
        batch.witness = Some(Box::new(CopyWitness {
            journal,
            copy,
            turn,
            done,
        }));
        answered(pipeline.submit(batch).await)?;
        let journalled = journalled.await.unwrap_or(Ok(false));
        let flushed = journalled.and_then(|copied| self.shared.journal.flush().map(|()| copied));
        flushed.map_err(|refused| refused.to_string())
    }
}
