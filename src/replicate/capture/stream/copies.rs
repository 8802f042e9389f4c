//! In-line copies. The reads share a transaction with a marker, which shows their place in the stream.

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::backend::Batch;
use crate::journal::Journal;
use crate::replicate::capture::items::add_copy;
use crate::replicate::capture::own::answered;
use crate::replicate::capture::{InlineCopy, Shared};
use crate::replicate::record::{Header, RecordBuilder};
use crate::resp::{Replies, Request, Requests, encode, key_slot};

const MARKER_PREFIX: &[u8] = b"__twinspan:copy:";

/// The copies whose markers have yet to show, by the markers' values.
#[derive(Default)]
pub struct Copies(Mutex<HashMap<Vec<u8>, Pending>>);

pub struct Pending {
    db: u32,
    key: Vec<u8>,
    only_to: String,
    commands: oneshot::Receiver<Requests>,
    placed: oneshot::Sender<bool>,
}

impl Copies {
    /// Returns whether the copy was journalled.
    pub async fn make(&self, shared: &Shared, copy: InlineCopy) -> Result<bool, String> {
        let InlineCopy {
            node,
            db,
            key,
            only_to,
            reads,
            build,
        } = copy;
        let (Some(marker), Some(exec)) = (marker_beside(&key), reads.len().checked_sub(1)) else {
            return Ok(false);
        };
        let value = format!("{}:{:x}", shared.journal.source(), fastrand::u64(..)).into_bytes();
        let mut requests = Requests::new();
        requests.extend_from(&reads, 0..exec);
        requests.push_args(&[b"SET".as_slice(), &marker, &value, b"PX", b"1000"]);
        requests.push(reads.get(exec));

        let ((send_commands, commands), (placed, was_placed)) =
            (oneshot::channel(), oneshot::channel());
        {
            let mut pending = self.0.lock();
            pending.retain(|_, pending| !pending.placed.is_closed());
            pending.insert(
                value,
                Pending {
                    db,
                    key,
                    only_to,
                    commands,
                    placed,
                },
            );
        }
        let replies = answered(
            shared
                .own
                .pipeline(&node, db)
                .submit(Batch::new(requests))
                .await,
        )?;
        let Some(commands) = without_marker(&replies).and_then(|replies| build(&replies)) else {
            return Ok(false);
        };
        let _reader_has_stopped = send_commands.send(commands);
        let patience = shared.live.borrow().timeouts.request;
        Ok(matches!(
            tokio::time::timeout(patience, was_placed).await,
            Ok(Ok(true))
        ))
    }

    /// The copy that this command of Twinspan's own marks, if any.
    pub fn take(&self, mark: Request<'_>) -> Option<Pending> {
        mark.arg(1)
            .starts_with(MARKER_PREFIX)
            .then(|| self.0.lock().remove(mark.arg(2)))?
    }
}

impl Pending {
    pub async fn place(self, journal: &Journal, header: Header<'_>, offset: u64) {
        if let Ok(commands) = self.commands.await {
            let mut record = RecordBuilder::new(Header {
                only_to: Some(&self.only_to),
                ..header
            });
            record.offset(offset);
            add_copy(&mut record, self.db, &self.key, &commands);
            let appended = journal.try_append(record.bytes(), record.items());
            let _nobody_waits = self
                .placed
                .send(appended.and_then(|_| journal.flush()).is_ok());
        }
    }
}

/// A key of Twinspan's own in the same slot: by the key's hash tag, or with the key as the tag.
fn marker_beside(key: &[u8]) -> Option<Vec<u8>> {
    let candidates = [
        [MARKER_PREFIX, key].concat(),
        [MARKER_PREFIX, b"{", key, b"}"].concat(),
    ];
    candidates
        .into_iter()
        .find(|marker| key_slot(marker) == key_slot(key))
}

/// The replies that the transaction would have had without the marker, if it ran.
fn without_marker(replies: &Replies) -> Option<Replies> {
    let results = replies.last()?.items();
    let reads = results.len().checked_sub(1)?;
    let mut plain = Replies::new();
    replies
        .iter()
        .take(replies.len() - 2)
        .for_each(|reply| plain.push(reply));
    plain.push_with(|out| {
        encode::array(out, reads);
        results
            .take(reads)
            .for_each(|result| out.extend_from_slice(result.frame()));
    });
    Some(plain)
}
