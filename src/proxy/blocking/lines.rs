//! The clients that wait in the proxy for a key, in the order in which they came.
//!
//! One connection to each primary has `CLIENT TRACKING` on, so the server says when a key that
//! someone waits for has changed, whoever changed it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::backend::{Batch, Patience, Pipeline, PipelineOptions, Profile};
use crate::command::Spec;
use crate::resp::{Protocol, Reply, Request, Requests};
use crate::topology::Node;

/// What a client wants of a key. Clients with the same interest compete, so they form one line.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Interest {
    db: u32,
    source: Source,
}

#[derive(Clone, PartialEq, Eq)]
enum Source {
    List,
    SortedSet,
    Group(Vec<u8>),
}

impl Interest {
    pub fn of(request: Request<'_>, spec: &Spec, db: u32) -> Self {
        let source = match &*spec.name {
            "xreadgroup" => Source::Group(
                request
                    .args()
                    .skip_while(|arg| !arg.eq_ignore_ascii_case(b"group"))
                    .nth(1)
                    .unwrap_or_default()
                    .into(),
            ),
            name if name.starts_with("bz") => Source::SortedSet,
            _ => Source::List,
        };
        Self { db, source }
    }
}

struct Line {
    interest: Interest,
    waiting: VecDeque<Arc<Notify>>,
}

type ByKey = Arc<Mutex<HashMap<Vec<u8>, Vec<Line>>>>;

#[derive(Default)]
pub struct Lines {
    by_key: ByKey,
    /// By node id.
    notifiers: Mutex<HashMap<u32, Pipeline>>,
}

impl Lines {
    pub(super) fn has_line(&self, keys: &[&[u8]], interest: &Interest) -> bool {
        let by_key = self.by_key.lock();
        keys.iter()
            .filter_map(|&key| by_key.get(key))
            .flatten()
            .any(|line| line.interest == *interest)
    }

    pub(super) fn join(&self, keys: &[&[u8]], interest: Interest) -> PlaceInLine {
        let call = Arc::new(Notify::new());
        let mut by_key = self.by_key.lock();
        for &key in keys {
            let lines = by_key.entry(key.into()).or_default();
            match lines.iter_mut().find(|line| line.interest == interest) {
                Some(line) => line.waiting.push_back(call.clone()),
                None => lines.push(Line {
                    interest: interest.clone(),
                    waiting: [call.clone()].into(),
                }),
            }
        }
        PlaceInLine {
            by_key: self.by_key.clone(),
            keys: keys.iter().map(|&key| key.into()).collect(),
            call,
        }
    }

    /// Has `node` report the next change of each key. False if it will not.
    pub(super) async fn ask_for_notice(
        &self,
        node: &Node,
        keys: &[&[u8]],
        patience: Patience,
    ) -> bool {
        let mut requests = Requests::of(&["CLIENT", "TRACKING", "ON"]);
        keys.iter()
            .for_each(|key| requests.push_args(&[b"EXISTS".as_slice(), key]));
        let outcome = self
            .notifier(node, patience)
            .submit(Batch::new(requests))
            .await;
        outcome.is_clean()
    }

    fn notifier(&self, node: &Node, patience: Patience) -> Pipeline {
        let mut notifiers = self.notifiers.lock();
        notifiers.retain(|_, pipeline| !pipeline.is_closed());
        let open = || {
            let by_key = self.by_key.clone();
            let pushes = Box::new(move |push: Reply<'_>| call_first(&by_key, push.item(1)));
            let options = PipelineOptions {
                patience,
                blocking: false,
                idle_limit: Some(Duration::from_secs(60)),
                pushes: Some(pushes),
            };
            Pipeline::open(
                node.endpoint.clone(),
                Profile {
                    protocol: Protocol::Resp3,
                    ..Profile::of(node.login.clone())
                },
                options,
            )
        };
        notifiers.entry(node.id).or_insert_with(open).clone()
    }
}

/// Calls the first in each line for the changed `keys`; after a flush, for all keys.
fn call_first(by_key: &ByKey, keys: Option<Reply<'_>>) {
    let by_key = by_key.lock();
    let call = |lines: &Vec<Line>| {
        lines
            .iter()
            .filter_map(|line| line.waiting.front())
            .for_each(|first| first.notify_one())
    };
    match keys.filter(|keys| !keys.is_nil()) {
        Some(keys) => keys
            .items()
            .filter_map(|key| by_key.get(key.bytes()?))
            .for_each(call),
        None => by_key.values().for_each(call),
    }
}

/// Leaving the line calls the next in it.
pub(super) struct PlaceInLine {
    by_key: ByKey,
    keys: Vec<Vec<u8>>,
    call: Arc<Notify>,
}

impl PlaceInLine {
    pub async fn called(&self) {
        self.call.notified().await;
    }

    /// Calls all who wait for any of its keys.
    pub fn call_all(&self) {
        let by_key = self.by_key.lock();
        let lines = self.keys.iter().filter_map(|key| by_key.get(key)).flatten();
        lines
            .flat_map(|line| &line.waiting)
            .for_each(|waiting| waiting.notify_one());
    }

    /// Whether it is first for any of its keys.
    pub fn is_first(&self) -> bool {
        let by_key = self.by_key.lock();
        let mut lines = self.keys.iter().filter_map(|key| by_key.get(key)).flatten();
        lines.any(|line| {
            line.waiting
                .front()
                .is_some_and(|first| Arc::ptr_eq(first, &self.call))
        })
    }
}

impl Drop for PlaceInLine {
    fn drop(&mut self) {
        let mut by_key = self.by_key.lock();
        for key in &self.keys {
            let Some(lines) = by_key.get_mut(key) else {
                continue;
            };
            lines.retain_mut(|line| {
                let was_first = line
                    .waiting
                    .front()
                    .is_some_and(|first| Arc::ptr_eq(first, &self.call));
                line.waiting
                    .retain(|waiting| !Arc::ptr_eq(waiting, &self.call));
                line.waiting
                    .front()
                    .inspect(|next| {
                        if was_first {
                            next.notify_one()
                        }
                    })
                    .is_some()
            });
            if lines.is_empty() {
                by_key.remove(key);
            }
        }
    }
}
