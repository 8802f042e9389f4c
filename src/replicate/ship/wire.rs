//! Sends to one shard without waiting for its replies.

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio_util::task::AbortOnDropHandle;

use crate::backend::{Connection, Error, Receiver, Sender};
use crate::resp::Replies;

/// The replies to one sending. With an error they may be too few, and no more will follow.
pub struct Answer {
    pub shard: usize,
    pub replies: Replies,
    pub error: Option<Error>,
}

/// Its queues hold no more than the session's window lets be in flight.
pub struct Wire {
    outbox: UnboundedSender<(Vec<u8>, usize)>,
    _task: AbortOnDropHandle<()>,
}

impl Wire {
    pub fn start(shard: usize, connection: Connection, answers: UnboundedSender<Answer>) -> Self {
        let (outbox, to_send) = mpsc::unbounded_channel();
        let (sent, to_receive) = mpsc::unbounded_channel();
        let (sender, receiver) = connection.split();
        let task = tokio::spawn(async move {
            tokio::join!(
                send(sender, to_send, sent),
                receive(shard, receiver, to_receive, answers)
            );
        });
        Self {
            outbox,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn send(&self, commands: Vec<u8>, replies: usize) {
        // If the wire has failed, the answer that says so is on its way.
        let _ = self.outbox.send((commands, replies));
    }
}

/// How many replies are owed, and how sending went.
type Sent = (usize, Result<(), Error>);

async fn send(
    mut sender: Sender,
    mut to_send: UnboundedReceiver<(Vec<u8>, usize)>,
    sent: UnboundedSender<Sent>,
) {
    while let Some((commands, replies)) = to_send.recv().await {
        let result = sender.send(&commands).await;
        let failed = result.is_err();
        if sent.send((replies, result)).is_err() || failed {
            return;
        }
    }
}

async fn receive(
    shard: usize,
    mut receiver: Receiver,
    mut to_receive: UnboundedReceiver<Sent>,
    answers: UnboundedSender<Answer>,
) {
    loop {
        let (count, sending) = tokio::select! {
            biased;
            sent = to_receive.recv() => match sent {
                Some(sent) => sent,
                None => return,
            },
            // Replies can come while a batch is still being sent, so only a failure counts here.
            Err(error) = std::future::poll_fn(|cx| receiver.poll_frame(cx)) => (0, Err(error)),
        };
        let mut replies = Replies::new();
        let mut error = None;
        // A server that closes the connection may have said why first.
        let is_silent = matches!(sending, Err(Error::Timeout(_)));
        while replies.len() < count && error.is_none() && !is_silent {
            match receiver.receive().await {
                Ok(reply) => replies.push(reply),
                Err(failure) => error = Some(failure),
            }
        }
        let error = sending.err().or(error);
        let failed = error.is_some();
        if answers
            .send(Answer {
                shard,
                replies,
                error,
            })
            .is_err()
            || failed
        {
            return;
        }
    }
}
