//! One thread that serves clients, with its own connections to the servers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};

use super::pace::{Pace, wait_for_turns};
use super::{Incoming, Pool, Shared, View};
use crate::metrics::Recorder;
use crate::proxy::session;

/// Sending after this many clients, not all that are ready, lets Redis work while the rest are read.
const SOCKETS_PER_TURN: usize = 24;
/// How often connections that nobody needs are closed.
const SWEEP_PERIOD: Duration = Duration::from_secs(30);

pub struct Worker {
    pub shared: Arc<Shared>,
    pub pool: Pool,
    pub recorder: Recorder,
    view: Mutex<Arc<View>>,
    /// `None` if the thread's scheduling is not ours to change.
    pace: Mutex<Option<Pace>>,
    clients: AtomicUsize,
    runtime: Handle,
}

impl Worker {
    pub(super) fn start(index: usize, shared: Arc<Shared>) -> io::Result<Arc<Self>> {
        let runtime = Builder::new_current_thread()
            .max_io_events_per_tick(SOCKETS_PER_TURN)
            .enable_all()
            .build()?;
        let view = View::new(shared.topology.routes(), shared.live.borrow().clone());
        let worker = Arc::new(Self {
            pool: Pool::default(),
            recorder: shared.metrics.recorder(),
            view: Mutex::new(Arc::new(view)),
            pace: Mutex::default(),
            clients: AtomicUsize::new(0),
            runtime: runtime.handle().clone(),
            shared,
        });
        let housekeeping = worker.clone().keep_house(index == 0);
        std::thread::Builder::new()
            .name(format!("worker-{index}"))
            .spawn(move || runtime.block_on(housekeeping))?;
        Ok(worker)
    }

    pub(super) fn clients(&self) -> usize {
        self.clients.load(Ordering::Relaxed)
    }

    pub(super) fn adopt(self: &Arc<Self>, client: Incoming) {
        self.clients.fetch_add(1, Ordering::Relaxed);
        let worker = self.clone();
        let serve = async move {
            session::serve(worker.clone(), client).await;
            worker.clients.fetch_sub(1, Ordering::Relaxed);
        };
        self.shared.sessions.spawn_on(serve, &self.runtime);
    }

    /// Call on the worker's own thread for each wave.
    #[inline]
    pub fn keep_pace(&self, commands: usize, now: Instant) {
        if let Some(pace) = &mut *self.pace.lock()
            && let Some(is_flooded) = pace.note(commands, now)
        {
            wait_for_turns(is_flooded);
        }
    }

    /// The current routes and settings.
    pub fn view(&self) -> Arc<View> {
        let (routes, settings) = (
            self.shared.topology.routes(),
            self.shared.live.borrow().clone(),
        );
        let mut view = self.view.lock();
        if view.routes.version != routes.version || !Arc::ptr_eq(&view.settings, &settings) {
            *view = Arc::new(View::new(routes, settings));
        }
        view.clone()
    }

    /// Keeps logins that come and go, such as one-time tokens, from piling up connections.
    pub fn sweep_if_crowded(&self) {
        for pool in [&self.pool, &self.shared.ordered_pool]
            .into_iter()
            .filter(|pool| pool.is_crowded())
        {
            pool.sweep(&self.shared.clients.logins());
        }
    }

    async fn keep_house(self: Arc<Self>, for_all_workers: bool) {
        // Tried at the start, so that a sandbox which forbids it does not first object under load.
        if wait_for_turns(true) && wait_for_turns(false) {
            *self.pace.lock() = Some(Pace::new(Instant::now()));
        }
        let mut sweeps =
            tokio::time::interval_at(tokio::time::Instant::now() + SWEEP_PERIOD, SWEEP_PERIOD);
        let pools = || {
            [&self.pool]
                .into_iter()
                .chain(for_all_workers.then_some(&self.shared.ordered_pool))
        };
        loop {
            let view = self.view();
            pools().for_each(|pool| pool.prune(&view));
            if for_all_workers {
                self.shared.clients.announce_new_routes();
            }
            tokio::select! {
                _ = self.shared.topology.changed(view.routes.version) => {}
                _ = sweeps.tick() => {
                    let logins = self.shared.clients.logins();
                    pools().for_each(|pool| pool.sweep(&logins));
                }
            }
        }
    }
}
