//! The listening sockets and their accept loops.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use socket2::Socket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::handover::{self, Desk, Predecessor, Successor};
use super::socket::{self, Acceptor};
use crate::config::{Address, Settings};

const ACCEPT_RETRY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Clients,
    Admin,
}

/// Takes each accepted connection, which is non-blocking.
pub type Handler = Arc<dyn Fn(Purpose, &Address, Socket) + Send + Sync>;

struct Listener {
    socket: Arc<Socket>,
    purpose: Purpose,
    desk: Option<Desk>,
    /// Empty until it accepts.
    tasks: JoinSet<()>,
}

pub struct Listeners {
    open: BTreeMap<Address, Listener>,
    successors: mpsc::Sender<Successor>,
}

impl Listeners {
    /// `successors` hears of a process that takes a listener over.
    pub fn new(successors: mpsc::Sender<Successor>) -> Listeners {
        Listeners {
            open: BTreeMap::new(),
            successors,
        }
    }

    /// Gets the listeners that a running Twinspan holds. It goes on serving until asked to leave.
    pub async fn take_over(&mut self, settings: &Settings) -> anyhow::Result<Vec<Predecessor>> {
        let mut predecessors = Vec::new();
        for (address, purpose) in wanted(settings) {
            // An unrelated proxy may well have the default admin port.
            if purpose == Purpose::Admin && predecessors.is_empty() {
                continue;
            }
            let taken = handover::take(address).await;
            let taken = taken.map_err(|error| anyhow!("cannot take over {address}: {error}"))?;
            if let Some((socket, desk, predecessor)) = taken {
                self.open
                    .insert(address.clone(), Listener::new(socket, purpose, Some(desk)));
                predecessors.push(predecessor);
            }
        }
        Ok(predecessors)
    }

    /// Binds what `settings` add and closes what they drop. On an error nothing has changed.
    pub async fn bind(&mut self, settings: &Settings) -> anyhow::Result<()> {
        let wanted: Vec<_> = wanted(settings).collect();
        let stays =
            |address: &Address, listener: &Listener| wanted.contains(&(address, listener.purpose));
        // A port cannot be bound on all interfaces while it is bound on one, or the reverse.
        let in_the_way: Vec<_> = (self.open.iter())
            .filter(|(old, listener)| {
                !stays(old, listener) && wanted.iter().any(|(new, _)| share_port(old, new))
            })
            .map(|(address, listener)| (address.clone(), listener.purpose))
            .collect();
        self.close(|address, _| in_the_way.iter().any(|(old, _)| old == address))
            .await;

        let added = wanted
            .iter()
            .filter(|(address, _)| !self.open.contains_key(address));
        let added = added
            .map(|&(address, purpose)| Ok((address.clone(), Listener::bind(address, purpose)?)));
        match added.collect::<anyhow::Result<Vec<_>>>() {
            Ok(added) => {
                self.close(|address, listener| !stays(address, listener))
                    .await;
                self.open.extend(added);
                Ok(())
            }
            Err(error) => {
                for (address, purpose) in in_the_way {
                    let listener = Listener::bind(&address, purpose)?;
                    self.open.insert(address, listener);
                }
                Err(error)
            }
        }
    }

    /// Starts accepting on every listener that does not yet.
    pub fn accept(&mut self, handler: &Handler) -> io::Result<()> {
        for (address, listener) in self.open.iter_mut().filter(|(_, l)| l.tasks.is_empty()) {
            let socket = Acceptor::new(&listener.socket)?;
            let bound = listener.address(address);
            match listener.purpose {
                Purpose::Clients => info!("listening for clients on {bound}"),
                Purpose::Admin => info!("the status page is at http://{bound}/"),
            }
            listener.tasks.spawn(accept_loop(
                socket,
                listener.purpose,
                bound,
                handler.clone(),
            ));
            if let Some(desk) = listener.desk.take() {
                listener
                    .tasks
                    .spawn(desk.attend(listener.socket.clone(), self.successors.clone()));
            }
        }
        Ok(())
    }

    /// Where clients connect, with the real port in place of port 0.
    pub fn client_addresses(&self) -> Vec<Address> {
        let clients = self
            .open
            .iter()
            .filter(|(_, l)| l.purpose == Purpose::Clients);
        clients
            .map(|(address, listener)| listener.address(address))
            .collect()
    }

    pub async fn stop(&mut self, purpose: Purpose) {
        self.close(|_, listener| listener.purpose == purpose).await;
    }

    async fn close(&mut self, chosen: impl Fn(&Address, &Listener) -> bool) {
        let closing: Vec<_> = self
            .open
            .extract_if(.., |address, l| chosen(address, l))
            .collect();
        for (address, mut listener) in closing {
            listener.tasks.shutdown().await;
            drop(listener);
            // A socket that a successor holds still answers, and so keeps its file.
            if let Address::Unix(path) = &address {
                let _ = socket::remove_if_abandoned(path);
            }
        }
    }
}

impl Listener {
    fn new(socket: Socket, purpose: Purpose, desk: Option<Desk>) -> Listener {
        Listener {
            socket: Arc::new(socket),
            purpose,
            desk,
            tasks: JoinSet::new(),
        }
    }

    fn bind(address: &Address, purpose: Purpose) -> anyhow::Result<Listener> {
        let socket = socket::bind(address).map_err(|error| explain(address, purpose, &error))?;
        let mut listener = Listener::new(socket, purpose, None);
        listener.desk = Desk::open(&listener.address(address))
            .inspect_err(|error| {
                warn!("no other process will be able to take over {address}: {error}")
            })
            .ok();
        Ok(listener)
    }

    fn address(&self, configured: &Address) -> Address {
        let bound = self
            .socket
            .local_addr()
            .ok()
            .and_then(|bound| bound.as_socket());
        match (configured, bound) {
            (Address::Tcp { host, port: 0 }, Some(bound)) => Address::tcp(host, bound.port()),
            _ => configured.clone(),
        }
    }
}

/// Those for clients come first, so that they are the ones an error names.
fn wanted(settings: &Settings) -> impl Iterator<Item = (&Address, Purpose)> {
    let clients = settings
        .listen
        .iter()
        .map(|address| (address, Purpose::Clients));
    clients.chain(
        settings
            .admin
            .listen
            .iter()
            .map(|address| (address, Purpose::Admin)),
    )
}

fn share_port(one: &Address, other: &Address) -> bool {
    match (one, other) {
        (Address::Tcp { port: one, .. }, Address::Tcp { port: other, .. }) => one == other,
        _ => one == other,
    }
}

fn explain(address: &Address, purpose: Purpose, error: &io::Error) -> anyhow::Error {
    let key = match purpose {
        Purpose::Clients => "listen",
        Purpose::Admin => "admin.listen",
    };
    let fix = match error.kind() {
        io::ErrorKind::AddrInUse if purpose == Purpose::Clients && Desk::is_attended(address) => {
            "; another Twinspan has it: choose another address, or replace that one with `twinspan run --take-over`"
        }
        io::ErrorKind::AddrInUse => "; choose another address, or stop what is using it",
        io::ErrorKind::AddrNotAvailable => "; use an address of this machine",
        _ => "",
    };
    anyhow!("{key}: cannot listen on {address}: {error}{fix}")
}

async fn accept_loop(listener: Acceptor, purpose: Purpose, address: Address, handler: Handler) {
    // Under a flood, accepts fail and succeed by turns, so failures are logged once a minute.
    let mut last_warning: Option<tokio::time::Instant> = None;
    loop {
        match listener.accept().await {
            Ok(socket) => handler(purpose, &address, socket),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Out of descriptors, most likely. Clients wait in the backlog until one is free.
            Err(error) => {
                if last_warning.is_none_or(|then| then.elapsed() > Duration::from_secs(60)) {
                    warn!("cannot accept connections on {address} for now: {error}");
                    last_warning = Some(tokio::time::Instant::now());
                }
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}
