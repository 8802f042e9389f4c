//! Holds writes back until there is a point in the stream from which they will be captured.

use std::sync::atomic::Ordering;

use super::master::Master;
use super::post::{Post, State};
use super::psync::Trouble;
use crate::replicate::capture::{Job, Shared};

/// The error says why the batch's writes would not be captured.
pub async fn admit(shared: &Shared, post: &Post, job: Job<'_>) -> Result<(), String> {
    // A new connection may lead to a server that has restarted, and whose stream nobody reads yet.
    let (pipeline, mut master) = (job.pipeline, None);
    if pipeline.id() > post.vouched_pipeline.load(Ordering::Relaxed) {
        let _connected = pipeline.server_side_id().await;
        if pipeline.is_closed() {
            // It sends nothing, and tells the client why.
            return Ok(());
        }
        master = Master::ask(&shared.own, &post.node).await.ok();
    }

    let judge = |state: &State| verdict(state, master.as_ref());
    let mut verdict = judge(&post.state.borrow());
    if verdict.is_none() {
        let mut state = post.state.subscribe();
        let known = state.wait_for(|state| judge(state).is_some());
        drop(tokio::time::timeout(job.settings.timeouts.failover_wait, known).await);
        verdict = judge(&post.state.borrow());
    }
    if master.is_some() && verdict == Some(Ok(())) {
        post.vouched_pipeline
            .fetch_max(pipeline.id(), Ordering::Relaxed);
    }
    let verdict = verdict.unwrap_or_else(|| {
        let trouble = post
            .state
            .borrow()
            .trouble
            .as_ref()
            .map(ToString::to_string);
        Err(trouble.unwrap_or_else(|| "no proxy reads its stream yet".to_owned()))
    });
    verdict.map_err(|why| format!("{} is not being captured: {why}", post.node))
}

/// `None` while it is being found out. A write that comes between two holders is captured, since
/// the next resumes where the last stopped.
fn verdict(state: &State, master: Option<&Master>) -> Option<Result<(), String>> {
    if let Some(refused @ Trouble::Refused(_)) = &state.trouble {
        return Some(Err(refused.to_string()));
    }
    let claim = state.claim.as_ref()?;
    // A master without a backlog takes a new id when it starts one.
    let is_current = |master: &Master| match master.oldest {
        Some(_) => master.lineage().any(|id| id == claim.journalled.id),
        None => state.claim_found_at > master.time,
    };
    master
        .is_none_or(is_current)
        .then(|| claim.stalled.clone().map_or(Ok(()), Err))
}
