//! Keeps a follower on every master that takes writes, and tells topology what has been delivered.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::StreamCapture;
use super::follower::INTERVAL;
use crate::topology::{LinkProgress, Node, Routes, Shard};

pub async fn run(capture: Arc<StreamCapture>) {
    let topology = &capture.shared.topology;
    let local_dc = capture.shared.live.borrow().local_dc.clone();
    capture.followed.lock().insert(local_dc);
    loop {
        let routes = topology.routes();
        capture.followed.lock().insert(routes.write_dc.clone());
        capture.posts.write().retain(|_, post| {
            let is_replaced = is_replaced(&post.node, &routes);
            if is_replaced {
                post.stop.cancel();
            }
            !is_replaced
        });
        // Lets the followers that were stopped leave their progress for their successors.
        tokio::task::yield_now().await;
        let followed = capture.followed_dcs();
        let deployments = followed.iter().filter_map(|dc| routes.deployments.get(dc));
        for shard in deployments.flat_map(|deployment| &deployment.shards) {
            if let Ok(primary) = &shard.primary {
                capture.post(primary);
            }
        }
        for dc in routes.deployments.keys() {
            topology.report_link(dc, progress(&capture, dc));
        }
        drop(tokio::time::timeout(INTERVAL / 2, topology.changed(routes.version)).await);
    }
}

/// A master that is merely out of reach is still followed, unless it has no slots left.
fn is_replaced(node: &Node, routes: &Routes) -> bool {
    let Some(deployment) = routes.deployments.get(&node.dc) else {
        return true;
    };
    let shard = deployment.shard_with(node).map(|at| &deployment.shards[at]);
    let has_successor = |shard: &Shard| {
        shard
            .primary
            .as_deref()
            .is_ok_and(|primary| primary != node)
    };
    node.is_retired() || shard.map_or(!node.is_up(), has_successor)
}

/// How far `dc` has the writes of the other DCs' masters.
fn progress(capture: &StreamCapture, dc: &str) -> LinkProgress {
    let mut progress = LinkProgress {
        delivered: capture.shared.topology.advance(),
        ..LinkProgress::default()
    };
    for post in capture.all_posts().iter().filter(|post| post.node.dc != dc) {
        let state = post.state.borrow();
        progress.delivered = progress.delivered.min(state.delivered);
        progress.lag = progress.lag.max(state.lag);
    }
    progress.drained = capture.writes_under_way.load(Ordering::SeqCst) == 0
        && capture.last_write.load(Ordering::SeqCst) <= progress.delivered;
    progress
}
