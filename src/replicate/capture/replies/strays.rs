//! Writes on a connection that failed, which the server may still run.
//!
//! Their keys become suspects at once. But a repair may be over before the write arrives, so they
//! become suspects again once the server has dropped the connection. If that cannot be found out,
//! they do so at growing intervals, for as long as a kernel keeps resending.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::journal::Journal;
use crate::replicate::capture::own::OwnConnections;
use crate::replicate::record::{Header, RecordBuilder};
use crate::topology::Node;

const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(512);
const MEMORY_LIMIT: usize = 16 << 20;

/// A connection, as the proxy and the server know it.
#[derive(Clone)]
pub struct Origin {
    pub node: Arc<Node>,
    pub pipeline: u64,
    pub client_id: Option<i64>,
}

/// A record of suspects.
#[derive(Clone)]
pub struct Doubts {
    pub record: Vec<u8>,
    pub items: u32,
}

#[derive(Default)]
struct Watched {
    by_pipeline: HashMap<u64, Vec<Doubts>>,
    bytes: usize,
}

pub struct Strays {
    journal: Arc<Journal>,
    own: Arc<OwnConnections>,
    runtime: Handle,
    watched: Mutex<Watched>,
}

impl Strays {
    pub fn new(journal: Arc<Journal>, own: Arc<OwnConnections>) -> Arc<Self> {
        Arc::new(Self {
            journal,
            own,
            runtime: Handle::current(),
            watched: Mutex::default(),
        })
    }

    pub fn watch(self: &Arc<Self>, origin: Origin, mut doubts: Doubts) {
        let mut watched = self.watched.lock();
        let is_new = !watched.by_pipeline.contains_key(&origin.pipeline);
        if watched.bytes + doubts.record.len() > MEMORY_LIMIT {
            let mut record = RecordBuilder::new(Header::now(&origin.node.dc));
            record.resync("too many writes have an unknown outcome to keep their keys");
            doubts = Doubts {
                record: record.bytes().to_vec(),
                items: record.items(),
            };
            let replaced = watched.by_pipeline.remove(&origin.pipeline);
            watched.bytes -= size(&replaced.unwrap_or_default());
        }
        watched.bytes += doubts.record.len();
        watched
            .by_pipeline
            .entry(origin.pipeline)
            .or_default()
            .push(doubts);
        if is_new {
            self.runtime
                .spawn(self.clone().follow(origin, Instant::now()));
        }
    }

    async fn follow(self: Arc<Self>, origin: Origin, failed_at: Instant) {
        let mut wait = FIRST_WAIT;
        loop {
            tokio::time::sleep(wait).await;
            wait *= 2;
            let is_over = wait > LONGEST_WAIT || self.end_connection(&origin, failed_at).await;
            let mut watched = self.watched.lock();
            for doubts in watched
                .by_pipeline
                .get(&origin.pipeline)
                .into_iter()
                .flatten()
            {
                self.journal.append(&doubts.record, doubts.items);
            }
            let _retried_by_the_journal = self.journal.flush();
            if is_over {
                let done = watched.by_pipeline.remove(&origin.pipeline);
                watched.bytes -= size(&done.unwrap_or_default());
                return;
            }
        }
    }

    /// Whether the server is sure to run nothing more from the connection.
    async fn end_connection(&self, origin: &Origin, failed_at: Instant) -> bool {
        let Some(id) = origin.client_id.map(|id| id.to_string()) else {
            return false;
        };
        let least_age = failed_at.elapsed().as_secs();
        let command = |verb: &'static [u8]| [b"CLIENT", verb, b"ID", id.as_bytes()];
        let Ok(listed) = self.own.call(&origin.node, &command(b"LIST")).await else {
            return false;
        };
        let mut fields = listed.view().text().unwrap_or_default().split(' ');
        match fields.find_map(|field| field.strip_prefix("age=")?.parse::<u64>().ok()) {
            None => true,
            // A server that has restarted gives the same ids to other clients.
            Some(age) if age < least_age => false,
            Some(_) => self.own.call(&origin.node, &command(b"KILL")).await.is_ok(),
        }
    }
}

fn size(doubts: &[Doubts]) -> usize {
    doubts.iter().map(|doubts| doubts.record.len()).sum()
}
