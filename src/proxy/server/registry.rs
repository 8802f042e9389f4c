//! The connected clients, as other tasks see them and reach them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};

use crate::backend::Credentials;
use crate::config::Address;
use crate::resp::{Protocol, Reply};

/// What `CLIENT LIST` shows.
#[derive(Clone)]
pub struct Description {
    pub name: Vec<u8>,
    pub lib_name: Vec<u8>,
    pub lib_version: Vec<u8>,
    pub login: Option<Credentials>,
    pub db: u32,
    pub protocol: Protocol,
    /// Plain, pattern and sharded.
    pub subscriptions: [usize; 3],
    pub queued: Option<usize>,
    pub monitors: bool,
    pub tracks: bool,
    pub blocked: bool,
    /// The client that gets this one's invalidations.
    pub redirect: Option<u64>,
    pub last_command: crate::metrics::CommandId,
    pub last_active: Instant,
}

impl Description {
    pub fn user(&self) -> &[u8] {
        self.login.as_ref().map_or(b"default", Credentials::user)
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|&count| count > 0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblock {
    Timeout,
    Error,
}

/// What has happened to a client since it last looked. An empty one still makes it look around.
#[derive(Default)]
pub struct Mail {
    pub killed: bool,
    pub unblock: Option<Unblock>,
    /// RESP3 pushes, end to end.
    pub invalidations: Vec<u8>,
    /// More invalidations came than the client may hold.
    pub overflowed: bool,
}

pub struct Client {
    pub id: u64,
    pub peer: Address,
    pub local: Address,
    pub connected: Instant,
    description: Mutex<Description>,
    mail: Mutex<Mail>,
    has_mail: AtomicBool,
    waker: AtomicWaker,
}

impl Client {
    pub fn description(&self) -> MutexGuard<'_, Description> {
        self.description.lock()
    }

    pub fn post(&self, write: impl FnOnce(&mut Mail)) {
        write(&mut self.mail.lock());
        self.has_mail.store(true, Ordering::Release);
        self.waker.wake();
    }

    pub fn post_invalidation(&self, push: Reply<'_>, limit: usize) {
        self.post(|mail| {
            mail.overflowed |= mail.invalidations.len() > limit;
            if !mail.overflowed {
                mail.invalidations.extend_from_slice(push.frame());
            }
        });
    }

    #[inline]
    pub fn take_mail(&self) -> Option<Mail> {
        let has_mail =
            self.has_mail.load(Ordering::Relaxed) && self.has_mail.swap(false, Ordering::Acquire);
        has_mail.then(|| std::mem::take(&mut *self.mail.lock()))
    }

    pub fn poll_mail(&self, cx: &Context<'_>) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.has_mail.load(Ordering::Acquire) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}

type Clients = Arc<Mutex<BTreeMap<u64, Arc<Client>>>>;

#[derive(Default)]
pub struct Registry {
    clients: Clients,
    last_id: AtomicU64,
}

impl Registry {
    /// `None` if there are `most` clients already.
    pub fn register(&self, peer: Address, local: Address, most: usize) -> Option<Registration> {
        let mut clients = self.clients.lock();
        if clients.len() >= most {
            return None;
        }
        let now = Instant::now();
        let description = Description {
            name: Vec::new(),
            lib_name: Vec::new(),
            lib_version: Vec::new(),
            login: None,
            db: 0,
            protocol: Protocol::Resp2,
            subscriptions: [0; 3],
            queued: None,
            monitors: false,
            tracks: false,
            blocked: false,
            redirect: None,
            last_command: Default::default(),
            last_active: now,
        };
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Ordering::Relaxed) + 1,
            peer,
            local,
            connected: now,
            description: Mutex::new(description),
            mail: Mutex::default(),
            has_mail: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        });
        clients.insert(client.id, client.clone());
        Some(Registration {
            client,
            clients: self.clients.clone(),
        })
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.clients.lock().get(&id).cloned()
    }

    /// In the order of their ids.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.clients.lock().values().cloned().collect()
    }

    pub(super) fn logins(&self) -> foldhash::HashSet<Credentials> {
        self.all()
            .iter()
            .filter_map(|client| client.description().login.clone())
            .collect()
    }

    /// Takes the client off the list at once, and has its session end.
    pub fn kill(&self, client: &Client) {
        self.clients.lock().remove(&client.id);
        client.post(|mail| mail.killed = true);
    }

    /// Wakes the clients that hold state on a server, which may have to move.
    pub(super) fn announce_new_routes(&self) {
        for client in self.all() {
            let description = client.description();
            if description.is_subscribed() || description.monitors || description.tracks {
                client.post(|_| {});
            }
        }
    }
}

/// Keeps a client listed until it is dropped.
pub struct Registration {
    pub client: Arc<Client>,
    clients: Clients,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clients.lock().remove(&self.client.id);
    }
}
