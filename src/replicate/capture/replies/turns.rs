//! Keeps the journal in the order in which Redis ran the writes.
//!
//! Replies on one connection come in that order, and replies on two do not. So only one connection
//! at a time has writes under way on a server: it has the server's [`Lane`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use crate::resp::SLOTS;
use crate::topology::{Deployment, Node, Routes};

/// How long a server that has gained slots waits for replies from the others. A dead one must not
/// hold up a failover, so after this the keys of its batches become suspects instead.
const HANDOVER_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Lanes(RwLock<HashMap<u32, Arc<Lane>>>);

impl Lanes {
    /// Waits until the pipeline with this id may send a batch to `node`. Safe to cancel.
    pub async fn turn(&self, node: &Arc<Node>, routes: &Routes, pipeline: u64) -> Turn {
        let lane = self.of(node);
        if lane.routes_version.load(Ordering::Acquire) < routes.version {
            self.follow_routes(&lane, routes).await;
        }
        lane.queue.enter(pipeline).await
    }

    fn of(&self, node: &Arc<Node>) -> Arc<Lane> {
        if let Some(lane) = self.0.read().get(&node.id) {
            return lane.clone();
        }
        let mut lanes = self.0.write();
        lanes.retain(|_, lane| !lane.node.is_retired() || lane.queue.is_busy());
        let lane = || Lane {
            node: node.clone(),
            queue: Arc::default(),
            routes_version: AtomicU64::new(0),
            deployment: Mutex::default(),
        };
        lanes
            .entry(node.id)
            .or_insert_with(|| Arc::new(lane()))
            .clone()
    }

    /// A key that has come to this server may have a write whose reply is still on its way from
    /// the last one.
    async fn follow_routes(&self, lane: &Lane, routes: &Routes) {
        let before = lane.deployment.lock().clone();
        if before.is_none_or(|before| gains_slots(&lane.node, &before, &routes.write)) {
            let others: Vec<(Arc<Queue>, u64)> = (self.0.read().values())
                .filter(|other| other.node != lane.node)
                .map(|other| (other.queue.clone(), other.queue.state.lock().admitted))
                .collect();
            let deadline = Instant::now() + HANDOVER_PATIENCE;
            for (queue, admitted) in others {
                while !queue.has_finished(admitted, Instant::now() >= deadline) {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            }
        }
        let mut deployment = lane.deployment.lock();
        if lane
            .routes_version
            .fetch_max(routes.version, Ordering::AcqRel)
            < routes.version
        {
            *deployment = Some(routes.write.clone());
        }
    }
}

fn gains_slots(node: &Node, before: &Deployment, after: &Deployment) -> bool {
    let serves =
        |deployment: &Deployment, slot| deployment.shard_of(slot).primary.as_deref() == Ok(node);
    let slots = if after.is_cluster { SLOTS as u16 } else { 1 };
    (0..slots).any(|slot| serves(after, slot) && !serves(before, slot))
}

struct Lane {
    node: Arc<Node>,
    queue: Arc<Queue>,
    routes_version: AtomicU64,
    /// The slots as they were at that version.
    deployment: Mutex<Option<Arc<Deployment>>>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The pipeline whose turn it is, while any batch is under way.
    holder: u64,
    admitted: u64,
    finished: u64,
    /// Turns with a lower number were not waited for.
    overtaken: u64,
    waiting: VecDeque<(u64, oneshot::Sender<Turn>)>,
}

impl Queue {
    async fn enter(self: &Arc<Self>, pipeline: u64) -> Turn {
        loop {
            let granted = {
                let mut state = self.state.lock();
                let is_free = state.admitted == state.finished;
                // The holder too queues behind others that wait, or a busy one would never let go.
                if is_free || (state.holder == pipeline && state.waiting.is_empty()) {
                    state.holder = pipeline;
                    return self.admit(&mut state);
                }
                let (grant, granted) = oneshot::channel();
                state.waiting.push_back((pipeline, grant));
                granted
            };
            if let Ok(turn) = granted.await {
                return turn;
            }
        }
    }

    fn admit(self: &Arc<Self>, state: &mut State) -> Turn {
        state.admitted += 1;
        Turn {
            queue: self.clone(),
            number: state.admitted - 1,
        }
    }

    fn is_busy(&self) -> bool {
        let state = self.state.lock();
        state.admitted > state.finished
    }

    /// Whether the first `admitted` turns are over. With `give_up`, those that are not count as overtaken.
    fn has_finished(&self, admitted: u64, give_up: bool) -> bool {
        let mut state = self.state.lock();
        if give_up && state.finished < admitted {
            state.overtaken = state.overtaken.max(admitted);
        }
        give_up || state.finished >= admitted
    }
}

/// The right to have one batch under way. Drop it once the batch is in the journal.
pub struct Turn {
    queue: Arc<Queue>,
    number: u64,
}

impl Turn {
    /// Whether later writes to the batch's keys may have been journalled first, from another server.
    pub fn was_overtaken(&self) -> bool {
        self.number < self.queue.state.lock().overtaken
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        state.finished += 1;
        if state.finished < state.admitted {
            return;
        }
        // A turn that nobody takes is dropped in here, so many of those would fill the stack.
        state.waiting.retain(|(_, grant)| !grant.is_closed());
        let Some(&(next, _)) = state.waiting.front() else {
            return;
        };
        // All batches of the pipeline that has waited longest go together, in one write.
        state.holder = next;
        let mut grants = Vec::new();
        for (pipeline, grant) in std::mem::take(&mut state.waiting) {
            if pipeline == next {
                grants.push((grant, self.queue.admit(&mut state)));
            } else {
                state.waiting.push_back((pipeline, grant));
            }
        }
        drop(state);
        for (grant, turn) in grants {
            let _gave_up = grant.send(turn);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_busy_pipeline_lets_a_waiting_one_through() {
        let queue = Arc::<Queue>::default();
        let first = queue.enter(1).now_or_never().unwrap();
        let second = queue.enter(1).now_or_never().unwrap();
        let (mut other, mut third) = (pin!(queue.enter(2)), pin!(queue.enter(1)));
        assert!((&mut other).now_or_never().is_none());
        assert!((&mut third).now_or_never().is_none());

        drop(first);
        assert!((&mut other).now_or_never().is_none());
        drop(second);
        let turn = other.now_or_never().unwrap();
        assert!((&mut third).now_or_never().is_none());
        drop(turn);
        assert!(third.now_or_never().is_some());
    }

    #[test]
    fn waiters_that_give_up_pass_their_turns_on() {
        let queue = Arc::<Queue>::default();
        let turn = queue.enter(1).now_or_never().unwrap();
        for pipeline in 10..50_000 {
            assert!(queue.enter(pipeline).now_or_never().is_none());
        }
        let mut patient = pin!(queue.enter(3));
        assert!((&mut patient).now_or_never().is_none());
        drop(turn);
        assert!(patient.now_or_never().is_some());
    }

    #[test]
    fn only_turns_that_were_not_waited_for_are_overtaken() {
        let queue = Arc::<Queue>::default();
        let slow = queue.enter(1).now_or_never().unwrap();
        assert!(!queue.has_finished(1, false));
        assert!(!slow.was_overtaken());
        assert!(queue.has_finished(1, true));
        assert!(slow.was_overtaken());
        assert!(!queue.enter(1).now_or_never().unwrap().was_overtaken());
    }
}
