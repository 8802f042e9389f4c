//! The life of `twinspan run`: start, follow the file, stop.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::bail;
use socket2::Socket;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;
use tracing::{info, warn};

use super::admin::{AdminServer, ReloadRequest};
use super::handover::{Journal, Successor};
use super::listeners::{Handler, Listeners, Purpose};
use super::reload::{Reloader, Trigger};
use super::signals::Signals;
use super::status::Components;
use super::{signpost, takeover, watch};
use crate::config::{Address, Live, Mode};
use crate::metrics::Metrics;
use crate::proxy::{Incoming, Proxy};
use crate::replicate::Replicator;
use crate::topology::Topology;

/// Serves until a signal or a successor ends it.
pub async fn serve(config: &Path, take_over: bool) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let mut server = tokio::select! {
        server = Server::start(config, take_over) => server?,
        () = signals.stop.recv() => return Ok(()),
    };
    let successor = server.follow(&mut signals).await?;
    tokio::select! {
        () = server.stop(successor.as_ref()) => {}
        () = signals.stop.recv() => bail!("stopped at once by a second signal"),
    }
    // The kernel closes this line when the process ends, and unlocks the journal with it.
    std::mem::forget(successor);
    Ok(())
}

struct Server {
    components: Arc<Components>,
    proxy: Arc<Proxy>,
    reloader: Reloader,
    listeners: Listeners,
    handler: Handler,
    reloads: mpsc::Receiver<ReloadRequest>,
    successors: mpsc::Receiver<Successor>,
}

impl Server {
    async fn start(config: &Path, take_over: bool) -> anyhow::Result<Server> {
        let reloader = Reloader::start(config)?;
        let live = reloader.live();
        let settings = live.borrow().clone();
        let version = env!("CARGO_PKG_VERSION");
        info!(
            "starting Twinspan {version}: {} in DC {}",
            settings.mode, settings.local_dc
        );

        let (successor_sender, successors) = mpsc::channel(1);
        let mut listeners = Listeners::new(successor_sender);
        let predecessors = if take_over {
            listeners.take_over(&settings).await?
        } else {
            Vec::new()
        };
        listeners.bind(&settings).await?;
        reloader.note_listeners(&listeners);

        let topology = Topology::start(live.clone());
        let replicate = || match settings.mode {
            Mode::DualWrite => Replicator::start(live.clone(), topology.clone()).map(Some),
            Mode::Split => Ok(None),
        };
        let replicator = if predecessors.is_empty() {
            replicate()?
        } else {
            takeover::relieve(predecessors, &topology, replicate).await?
        };
        let metrics = Arc::new(Metrics::default());
        let proxy = Arc::new(Proxy::start(
            live.clone(),
            topology.clone(),
            replicator.clone(),
            metrics.clone(),
        )?);
        tokio::spawn(signpost::stand(config.into(), live.clone()));
        let components = Arc::new(Components {
            live,
            config: reloader.status(),
            metrics,
            topology,
            replicator,
            started: Instant::now(),
            stopping: AtomicBool::new(false),
            capture_has_begun: AtomicBool::new(false),
        });
        let (reload_sender, reloads) = mpsc::channel(1);
        let handler = dispatch(
            proxy.clone(),
            AdminServer::start(components.clone(), reload_sender),
        );
        listeners.accept(&handler)?;
        Ok(Server {
            components,
            proxy,
            reloader,
            listeners,
            handler,
            reloads,
            successors,
        })
    }

    /// Reloads whenever there is a reason to, until it is time to stop.
    async fn follow(&mut self, signals: &mut Signals) -> io::Result<Option<Successor>> {
        let mut polls = tokio::time::interval(watch::POLL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let (trigger, asker) = tokio::select! {
                () = signals.stop.recv() => return Ok(None),
                Some(successor) = self.successors.recv() => return Ok(Some(successor)),
                _ = signals.hangup.recv() => (Trigger::Request, None),
                Some(asker) = self.reloads.recv() => (Trigger::Request, Some(asker)),
                _ = polls.tick() => match self.reloader.poll().await {
                    true => (Trigger::FileChange, None),
                    false => continue,
                },
            };
            self.reloader.reload(trigger, &mut self.listeners).await;
            if let Err(error) = self.listeners.accept(&self.handler) {
                warn!("cannot accept on a new listener until the next reload: {error}");
            }
            if let Some(asker) = asker {
                let _ = asker.send(self.components.config.borrow().clone());
            }
        }
    }

    async fn stop(&mut self, successor: Option<&Successor>) {
        let grace = self.components.live.borrow().timeouts.shutdown;
        self.reloads.close();
        self.listeners.stop(Purpose::Clients).await;
        if successor.is_some() {
            info!("a new process has taken over; finishing the commands in flight");
            self.listeners.stop(Purpose::Admin).await;
        } else {
            info!("shutting down; finishing the commands in flight");
            self.components.stopping.store(true, Ordering::Relaxed);
        }
        match self.proxy.shutdown(grace).await {
            0 => {}
            busy => warn!("{busy} clients were still waiting for replies after {grace:?}"),
        }
        if let Some(replicator) = &self.components.replicator {
            if successor.is_some_and(|successor| successor.journal == Journal::Inherited) {
                // Clients are queueing for the successor, which ships the backlog just as well.
                replicator.shutdown(Duration::ZERO).await;
            } else {
                ship_backlog(replicator, grace, &self.components.live).await;
            }
        }
        info!("stopped");
    }
}

fn dispatch(proxy: Arc<Proxy>, admin: AdminServer) -> Handler {
    Arc::new(
        move |purpose, address: &Address, socket: Socket| match (purpose, address) {
            (Purpose::Admin, _) => admin.adopt(socket.into(), address.is_local()),
            (Purpose::Clients, Address::Tcp { .. }) => proxy.adopt(Incoming::Tcp(socket.into())),
            (Purpose::Clients, Address::Unix(_)) => proxy.adopt(Incoming::Unix(socket.into())),
        },
    )
}

async fn ship_backlog(replicator: &Replicator, grace: Duration, live: &Live) {
    let mut remaining = replicator.shutdown(grace).await;
    remaining.retain(|link| link.backlog_records > 0);
    let dir = live.borrow().dual_write.journal.dir.clone();
    if remaining.is_empty() {
        info!("every DC has confirmed every write");
    }
    for link in remaining {
        warn!(
            "{} records ({} bytes) for DC {} remain in {}; they are shipped at the next start",
            link.backlog_records,
            link.backlog_bytes,
            link.dc,
            dir.display()
        );
    }
}
