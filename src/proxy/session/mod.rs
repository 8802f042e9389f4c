//! One client's connection, from accept to close.

mod accept;
mod admission;
mod errand;
mod idle;
mod intake;
mod links;
mod refusal;
mod socket;
mod step;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use tokio::time::Sleep;

pub(super) use accept::serve;
pub(super) use admission::Admission;
pub(super) use links::Link;
pub(super) use refusal::refusal;

use self::intake::Intake;
use self::links::CachedLink;
use self::socket::Socket;
use super::commands::{ReplyMode, Tracking, Transaction, Watch};
use super::pubsub::Subscriptions;
use super::server::{Client, Mail, Private, View, Worker};
use super::wave::Wave;
use crate::backend::Profile;
use crate::config::Live;
use crate::metrics::{CommandId, Route};
use crate::resp::{OwnedReply, Replies};

/// The reads in a client's first piece. The number adapts to the size of its replies.
const FIRST_READ_WINDOW: usize = 128;
/// With this much unsent, a client's next commands wait until it reads. Its input is still taken,
/// because it may be one that sends a whole pipeline before it reads anything.
const BACKED_UP: usize = 16 << 20;

pub(super) struct Session {
    pub worker: Arc<Worker>,
    pub client: Arc<Client>,
    pub socket: Socket,
    pub view: Arc<View>,
    live: Live,
    intake: Intake,

    pub profile: Profile,
    pub admission: Admission,
    /// Why the command at hand may not run.
    turned_away: Option<OwnedReply>,
    /// A client from another machine that protected mode has yet to judge.
    exposed: bool,
    /// The readers that do not accept this client's login.
    pub refused_by: Vec<u32>,
    links: Vec<CachedLink>,
    /// The client's own connection for `WATCH` and its `EXEC`.
    pub pinned: Option<Private>,

    pub watch: Option<Watch>,
    pub transaction: Option<Box<Transaction>>,
    pub tracking: Option<Box<Tracking>>,
    pub subscriptions: Subscriptions,
    pub reply_mode: ReplyMode,
    pub has_written: bool,

    /// Who answered last, for the metrics.
    pub served_by: Route,
    pub spare_replies: Replies,
    read_window: usize,
    chores: Option<Pin<Box<Sleep>>>,
    /// The proxy is shutting down.
    pub stopping: bool,
    /// The input has been read for the last time.
    had_last_call: bool,
    /// No more commands are run, and the socket closes once the replies are out.
    pub closing: bool,
}

impl Session {
    fn new(worker: Arc<Worker>, client: Arc<Client>, socket: Socket) -> Self {
        let live = worker.shared.live.clone();
        let view = worker.view();
        Self {
            intake: Intake::new(view.request_limits()),
            profile: Profile::default(),
            admission: Admission::Pending,
            turned_away: None,
            exposed: view.settings.protected_mode && !client.peer.is_local(),
            refused_by: Vec::new(),
            links: Vec::new(),
            pinned: None,
            watch: None,
            transaction: None,
            tracking: None,
            subscriptions: Subscriptions::default(),
            reply_mode: ReplyMode::On,
            has_written: false,
            served_by: Route::Proxy,
            spare_replies: Replies::new(),
            read_window: FIRST_READ_WINDOW,
            chores: None,
            stopping: false,
            had_last_call: false,
            closing: false,
            worker,
            client,
            socket,
            view,
            live,
        }
    }

    async fn run(&mut self) {
        let mut wave = Wave::new(self.view.catalog.clone());
        if self.exposed {
            // If no server can be asked now, each command asks again.
            let _undecided = Box::pin(self.check_protection()).await;
        }
        loop {
            if let Some(mail) = self.client.take_mail() {
                Box::pin(self.read_mail(mail)).await;
            }
            if self.closing {
                break;
            }
            let may_run = !self.is_backed_up();
            if may_run && self.socket.has_input() && self.step(&mut wave).await {
                self.flush().await;
            } else if may_run && self.socket.at_end() {
                break;
            } else if may_run && self.stopping && self.transaction.is_none() {
                self.closing = !Box::pin(self.await_last_commands()).await;
            } else {
                self.idle(&mut wave).await;
            }
        }
    }

    /// Catches up with changed routes and settings.
    #[inline]
    pub fn refresh(&mut self) {
        let reloaded = self.live.has_changed().unwrap_or(false);
        if reloaded || self.view.routes.version != self.worker.shared.topology.version() {
            self.live.mark_unchanged();
            self.view = self.worker.view();
            self.intake.set_limits(self.view.request_limits());
            self.links.clear();
            self.refused_by.clear();
        }
    }

    pub async fn read_mail(&mut self, mail: Mail) {
        self.stopping = self.worker.shared.stopping.is_cancelled();
        self.closing |= mail.killed;
        if mail.killed {
            self.socket.discard_output();
        }
        if mail.overflowed {
            self.drop_over_limit();
        }
        if self.closing {
            return;
        }
        self.deliver_invalidations(&mail.invalidations);
        self.refresh();
        self.keep_subscriptions().await;
        self.keep_tracking().await;
    }

    /// Half of the client's limit is left for the replies that are fetched next.
    fn is_backed_up(&self) -> bool {
        self.socket.unsent() > BACKED_UP.min(self.output_limit() / 2)
    }

    fn output_limit(&self) -> usize {
        let limits = &self.view.settings.limits;
        if self.subscriptions.is_active() {
            limits.max_pubsub_output_buffer
        } else {
            limits.max_output_buffer
        }
    }

    /// Writes what the socket takes without waiting, and holds the rest to the client's limit.
    pub async fn flush(&mut self) {
        self.socket.flush_now().await;
        if self.socket.unsent() > self.output_limit() {
            self.drop_over_limit();
        }
    }

    /// Ends a client that does not read its replies. There is no use in sending it an error.
    pub fn drop_over_limit(&mut self) {
        if !std::mem::replace(&mut self.closing, true) {
            tracing::warn!(client = %self.client.peer, "closing a client that is past its output limit");
            self.worker.shared.metrics.clients.drop_over_limit();
        }
        self.socket.discard_output();
    }

    fn note_activity(&self, command: CommandId, at: Instant) {
        let mut description = self.client.description();
        (description.last_command, description.last_active) = (command, at);
    }

    /// Publishes the state that `CLIENT LIST` shows.
    pub fn describe(&self) {
        let mut description = self.client.description();
        description.login.clone_from(&self.profile.login);
        description.db = self.profile.db;
        description.protocol = self.profile.protocol;
        description.subscriptions = self.subscriptions.counts();
        description.monitors = self.subscriptions.monitors();
        description.queued = self
            .transaction
            .as_ref()
            .map(|transaction| transaction.len());
        description.tracks = self.tracking.is_some();
        description.redirect = self
            .tracking
            .as_ref()
            .and_then(|tracking| tracking.redirect);
    }
}
