//! The new process's side of `twinspan run --take-over`, once it holds the listeners.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::info;

use super::handover::{Journal, Predecessor};
use crate::journal::OpenError;
use crate::topology::Topology;

/// How long to look for the servers before taking the clients regardless.
const WARM_UP: Duration = Duration::from_secs(5);
/// An ending process may close its line to us a moment before it unlocks the journal.
const UNLOCK: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(5);

/// Has the predecessors leave, and returns what `open_journal` gives.
///
/// If the journal is theirs, it opens only when they are gone, and new clients wait until then.
pub async fn relieve<T>(
    mut predecessors: Vec<Predecessor>,
    topology: &Topology,
    open_journal: impl Fn() -> Result<T, OpenError>,
) -> Result<T, OpenError> {
    let began = Instant::now();
    while !topology.status().readable && began.elapsed() < WARM_UP {
        sleep(POLL).await;
    }
    let own = match open_journal() {
        Err(OpenError::Locked(_)) => None,
        opened => Some(opened?),
    };
    info!("taking over from the running process");
    let journal = if own.is_some() {
        Journal::Left
    } else {
        Journal::Inherited
    };
    for predecessor in &mut predecessors {
        predecessor.ask_to_leave(journal).await;
    }
    if let Some(own) = own {
        return Ok(own);
    }
    for predecessor in &mut predecessors {
        predecessor.gone().await;
    }
    let gone = Instant::now();
    loop {
        match open_journal() {
            Err(OpenError::Locked(_)) if gone.elapsed() < UNLOCK => sleep(POLL).await,
            opened => return opened,
        }
    }
}
