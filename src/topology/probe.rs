//! The task that watches one node: it asks what its orders say, and reports the answer.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::inquiry::Inquiry;
use super::member::{Answer, Observation};
use super::{Node, Topology};
use crate::backend::{Error, Patience};
use crate::resp::Requests;

const FIRST_RETRY: Duration = Duration::from_millis(20);
/// Short, because a refused connection costs little and a node's return should be noticed soon.
const LAST_RETRY: Duration = Duration::from_millis(250);
/// However often a probe is woken, it rests for this long.
const REST: Duration = Duration::from_millis(3);

/// How often in a row a node that was up may close the connection before it counts as down. Reads
/// stop waiting for a primary that is down, so that must not be said too soon.
const CHANCES: u32 = 8;

pub async fn watch(topology: Weak<Topology>, node: Arc<Node>) {
    let mut inquiry = None;
    let mut retry = FIRST_RETRY;
    let mut failing = false;
    let mut chances = 0;
    while let Some((orders, tick)) = topology.upgrade().and_then(|t| t.orders(&node)) {
        let asked_at = Instant::now();
        let reused = inquiry.is_some();
        let result = tokio::select! {
            biased;
            // An attempt on a silent node may hang for seconds after the network has healed.
            () = node.wake.notified(), if failing => {
                inquiry = None;
                sleep(REST).await;
                continue;
            }
            result = Inquiry::ask(&mut inquiry, &node, &orders) => result,
        };
        failing = result.is_err();
        let (answer, catalog) = match result {
            Ok(findings) => findings,
            Err(error) => {
                inquiry = None;
                // `CLIENT KILL`, which Sentinel uses, does not mean that the node is down.
                if chances > 0 && (was_cut_off(&error) || (reused && matches!(error, Error::Io(_))))
                {
                    (failing, chances) = (false, chances - 1);
                    sleep(REST).await;
                    continue;
                }
                (failure(&error), None)
            }
        };
        chances = if failing { 0 } else { CHANCES };
        let observation = Observation {
            asked_at,
            answered_at: Instant::now(),
            tick,
            answer,
        };
        let Some(interval) = (topology.upgrade()).map(|t| t.observe(&node, observation, catalog))
        else {
            return;
        };

        let pause = if failing { retry } else { interval };
        retry = match failing {
            true => (retry * 2).min(LAST_RETRY),
            false => FIRST_RETRY,
        };
        let closed = tokio::select! {
            () = sleep(pause) => false,
            () = node.wake.notified() => false,
            () = Inquiry::closed(&mut inquiry) => true,
        };
        if closed {
            inquiry = None;
            // It may be restarting, with other data.
            if let Some(topology) = topology.upgrade() {
                topology.suspect(&node);
            }
        }
        sleep(REST.saturating_sub(asked_at.elapsed())).await;
    }
}

fn was_cut_off(error: &Error) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match error {
        Error::Io(error) => matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof),
        other => matches!(other, Error::Closed),
    }
}

fn failure(error: &Error) -> Answer {
    match error.code() {
        None => Answer::Unreachable(error.to_string()),
        Some(b"BUSY") => Answer::Busy,
        Some(b"LOADING") => Answer::Refused("it is loading its data".into()),
        Some(b"NOAUTH") => {
            Answer::Refused("it asks for a password (NOAUTH); set `password`".into())
        }
        Some(_) => Answer::Refused(error.to_string()),
    }
}

/// Wakes a sentinel's probe whenever the sentinel announces something.
pub async fn listen_to_sentinel(node: Arc<Node>, patience: Patience) {
    const RECHECK: Duration = Duration::from_secs(1);
    let listen = async || -> Result<(), Error> {
        let (mut sender, mut receiver) = node.connect(patience).await?.split();
        let subscribe = Requests::of(&["PSUBSCRIBE", "*"]);
        sender.send(subscribe.bytes()).await?;
        while node.is_up() && !node.is_retired() {
            if let Ok(event) = tokio::time::timeout(RECHECK, receiver.listen()).await {
                event?;
                node.wake.notify_one();
            }
        }
        Ok(())
    };
    while !node.is_retired() {
        // Whatever goes wrong here, the probe meets and reports too.
        if node.is_up() && listen().await.is_err() {
            sleep(RECHECK).await;
        }
        sleep(LAST_RETRY).await;
    }
}
