//! Journals a batch from inside its connection's task, and so in the order in which it ran.

use std::cell::RefCell;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::ReplyCapture;
use super::strays::{Doubts, Origin};
use super::transcript::{Transcript, intentions};
use super::turns::Turn;
use crate::backend::{Failure, Outcome, Witness};
use crate::command::Catalog;
use crate::command::effect::Translator;
use crate::journal::{Journal, Note, Refused};
use crate::replicate::capture::items::add_copy;
use crate::replicate::capture::plan::Plan;
use crate::replicate::capture::{InlineCopy, Job, refusal};
use crate::replicate::record::{Header, RecordBuilder};
use crate::resp::Requests;
use crate::topology::Deployment;

/// About what a record needs for a command beyond its frame and keys.
const ROOM_PER_COMMAND: usize = 32;

thread_local! {
    static SCRATCH: RefCell<(RecordBuilder, Translator)> = RefCell::default();
}

/// What the witness and the submitter both need.
pub struct Subject {
    pub plan: Plan,
    /// The client's commands, if others are sent in their place.
    pub original: Option<Requests>,
}

pub struct WriteWitness {
    capture: Arc<ReplyCapture>,
    subject: Arc<Subject>,
    catalog: Arc<Catalog>,
    deployment: Arc<Deployment>,
    origin: Origin,
    db: u32,
    reruns_scripts: bool,
    note: Option<Note>,
    /// What the note says.
    doubts: Doubts,
    may_be_sent: bool,
    pub turn: Option<Turn>,
}

impl WriteWitness {
    /// Notes the batch's keys in the journal, if that has room for its effects too.
    pub fn note(
        capture: &Arc<ReplyCapture>,
        job: Job<'_>,
        client_id: Option<i64>,
        subject: &Arc<Subject>,
        sent: &Requests,
    ) -> Result<Box<Self>, Refused> {
        let (node, requests) = (job.context.node, subject.original.as_ref().unwrap_or(sent));
        let doubts = SCRATCH.with_borrow_mut(|(record, _)| {
            record.start(Header::now(&node.dc));
            intentions(record, &subject.plan, requests, job.catalog);
            Doubts {
                record: record.bytes().to_vec(),
                items: record.items(),
            }
        });
        let room_for = |(index, _)| requests.get(index).frame().len() + ROOM_PER_COMMAND;
        let room = doubts.record.len() + subject.plan.writes().map(room_for).sum::<usize>();
        let note = capture.shared.journal.note(&doubts.record, room)?;
        Ok(Box::new(Self {
            capture: capture.clone(),
            subject: subject.clone(),
            catalog: job.catalog.clone(),
            deployment: job.context.routes.write.clone(),
            origin: Origin {
                node: node.clone(),
                pipeline: job.pipeline.id(),
                client_id,
            },
            db: job.context.profile.db,
            reruns_scripts: job.unrestricted,
            note: Some(note),
            doubts,
            may_be_sent: false,
            turn: None,
        }))
    }

    fn journal(&self) -> &Journal {
        &self.capture.shared.journal
    }

    /// How many writes may have run without their replies being seen.
    fn unanswered(&self, outcome: &Outcome) -> usize {
        if !outcome.failure.as_ref().is_some_and(Failure::may_have_run) {
            return 0;
        }
        let plan = &self.subject.plan;
        let answered = plan
            .steps
            .partition_point(|step| step.sent < outcome.replies.len());
        let first = plan
            .transaction_of(answered)
            .map_or(answered, |range| range.start);
        plan.writes_in(first..plan.steps.len()).count()
    }
}

impl Witness for WriteWitness {
    fn before_send(&mut self) -> Result<(), String> {
        self.journal().flush().map_err(refusal)?;
        self.may_be_sent = true;
        Ok(())
    }

    fn on_outcome(mut self: Box<Self>, outcome: &Outcome) {
        let unanswered = self.unanswered(outcome);
        let was_overtaken = self.turn.as_ref().is_some_and(Turn::was_overtaken);
        let Some(note) = self.note.take() else {
            return;
        };
        let (node, journal) = (&self.origin.node, self.journal());
        // First, so that whoever waits for the note finds these too.
        if unanswered > 0 || was_overtaken {
            journal.append(&self.doubts.record, self.doubts.items);
        }
        SCRATCH.with_borrow_mut(|(record, translator)| {
            let header = Header::now(&node.dc);
            record.start(header);
            let requests = self.subject.original.as_ref().unwrap_or(&outcome.requests);
            let mut transcript = Transcript {
                record,
                translator,
                counters: &self.capture.shared.counters,
                catalog: &self.catalog,
                node,
                deployment: &self.deployment,
                scripts: self.reruns_scripts.then_some(&self.capture.scripts),
                now: (header.time / 1000).cast_signed(),
                db: self.db,
                has_estimated: false,
            };
            transcript.read(&self.subject.plan, requests, &outcome.replies);
            let payload = if record.is_empty() {
                &[]
            } else {
                record.bytes()
            };
            journal.resolve(note, payload, record.items());
        });
        self.capture
            .shared
            .counters
            .unknown_outcomes
            .add(unanswered as u64);
        if unanswered > 0 && matches!(outcome.failure, Some(Failure::Unknown(_))) {
            self.capture
                .strays
                .watch(self.origin.clone(), self.doubts.clone());
        }
    }
}

/// The submitter gave up before its turn, or the runtime is stopping.
impl Drop for WriteWitness {
    fn drop(&mut self) {
        match self.note.take() {
            Some(note) if self.may_be_sent => {
                self.journal()
                    .resolve(note, &self.doubts.record, self.doubts.items);
            }
            Some(note) => _ = self.journal().resolve(note, &[], 0),
            None => {}
        }
    }
}

pub struct CopyWitness {
    pub journal: Arc<Journal>,
    pub copy: InlineCopy,
    pub turn: Turn,
    pub done: oneshot::Sender<Result<bool, Refused>>,
}

impl Witness for CopyWitness {
    fn before_send(&mut self) -> Result<(), String> {
        Ok(())
    }

    fn on_outcome(self: Box<Self>, outcome: &Outcome) {
        let Self {
            journal,
            copy,
            turn,
            done,
        } = *self;
        if outcome.failure.is_some() || turn.was_overtaken() {
            return;
        }
        if let Some(commands) = (copy.build)(&outcome.replies) {
            let only_to = Some(&*copy.only_to);
            let mut record = RecordBuilder::new(Header {
                only_to,
                ..Header::now(&copy.node.dc)
            });
            add_copy(&mut record, copy.db, &copy.key, &commands);
            let appended = journal.try_append(record.bytes(), record.items());
            let _nobody_waits = done.send(appended.map(|_| true));
        }
    }
}
