//! The handle to a connection that many tasks, on any thread, use at once.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::driver::{self, Job, Order};
use super::{Batch, Connection, Endpoint, Error, Failure, Outcome, Patience, Profile};
use crate::resp::{Replies, Reply, Requests};

/// Takes the RESP3 pushes that arrive between replies.
pub type PushSink = Box<dyn FnMut(Reply<'_>) + Send>;

pub struct PipelineOptions {
    pub patience: Patience,
    /// Whether commands may block, so that silence is no failure.
    pub blocking: bool,
    /// Closes the connection when it has been unused for this long.
    pub idle_limit: Option<Duration>,
    pub pushes: Option<PushSink>,
}

/// The socket closes when it fails, or when the last handle is gone and all batches are answered.
#[derive(Clone)]
pub struct Pipeline {
    id: u64,
    /// Bounded by its users: each has one batch under way at a time.
    orders: mpsc::UnboundedSender<Order>,
    learned: Arc<Learned>,
}

#[derive(Default)]
struct Learned {
    server_side_id: OnceLock<Option<i64>>,
    /// Why the connection could not be opened.
    failure: OnceLock<Failure>,
}

impl Pipeline {
    /// Starts connecting on the current runtime. Batches may be submitted at once.
    pub fn open(endpoint: Endpoint, profile: Profile, options: PipelineOptions) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (orders, inbox) = mpsc::unbounded_channel();
        let learned = Arc::new(Learned::default());
        let pipeline = Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            orders,
            learned: learned.clone(),
        };
        tokio::spawn(async move {
            let failure = match Connection::open(&endpoint, &profile, options.patience).await {
                Ok(connection) => return driver::run(connection, inbox, options).await,
                Err(Error::Refused(reply)) => Failure::Refused(reply),
                Err(error) => Failure::NotSent(error.to_string()),
            };
            driver::turn_away(inbox, learned.failure.get_or_init(|| failure).clone()).await;
        });
        pipeline
    }

    /// Unique in this process.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn is_closed(&self) -> bool {
        self.orders.is_closed()
    }

    /// Resolves when the connection has ended.
    pub async fn closed(&self) {
        self.orders.closed().await;
    }

    /// Queues the batch now, behind those submitted before. Dropping the future does not recall it.
    pub fn submit(&self, batch: Batch) -> impl Future<Output = Outcome> + Send + use<> {
        let (done, outcome) = oneshot::channel();
        if let Err(mpsc::error::SendError(Order::Run(job))) =
            self.orders.send(Order::Run(Job { batch, done }))
        {
            let closed = || Failure::NotSent(Error::Closed.to_string());
            job.finish(Some(
                self.learned.failure.get().cloned().unwrap_or_else(closed),
            ));
        }
        async move {
            outcome.await.unwrap_or_else(|_| Outcome {
                requests: Requests::new(),
                replies: Replies::new(),
                failure: Some(Failure::Unknown("the proxy is stopping".to_owned())),
            })
        }
    }

    /// The `CLIENT ID` that the server knows this connection by, if the user may ask for it.
    pub async fn server_side_id(&self) -> Option<i64> {
        if self.learned.server_side_id.get().is_none() {
            let outcome = self
                .submit(Batch::new(Requests::of(&["CLIENT", "ID"])))
                .await;
            let id = outcome.replies.get(0)?.int();
            self.learned.server_side_id.get_or_init(|| id);
        }
        self.learned.server_side_id.get().copied().flatten()
    }

    /// Closes the sending side once all is written. The server answers what it can without
    /// blocking, and drops the rest.
    pub fn hang_up(&self) {
        let _already_closed = self.orders.send(Order::HangUp);
    }

    /// Closes the connection now. Batches under way fail with `cause`.
    pub fn abort(&self, cause: &str) {
        let _already_closed = self.orders.send(Order::Abort(cause.to_owned()));
    }
}
