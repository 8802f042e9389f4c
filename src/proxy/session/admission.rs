//! Lets a client in only when a server has just said that it would.
//!
//! A shared connection stays logged in after its password changes, so its being open proves nothing.
//! Each client's login, or lack of one, is therefore put to the primary anew.

use std::sync::Arc;

use super::Session;
use crate::backend::{Batch, Credentials, Profile};
use crate::command::Handling;
use crate::proxy::server::{Purpose, View};
use crate::proxy::wave::{Retry, failure_reply, unavailable_reply};
use crate::resp::{OwnedReply, Reply, Request, Requests};
use crate::topology::{Node, Unavailable};

/// Redis closes a connection that sends more before it has logged in.
const LONGEST_CREDENTIAL: usize = 16 << 10;

const PROTECTED: &str = "DENIED Twinspan is in protected mode: Redis asks for no password, so only clients on \
    this machine are served. Give Redis's default user a password, or set `protected_mode: false`.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Pending,
    /// Let in by a replica while the primary could not be asked.
    Provisional,
    Granted,
}

enum Verdict {
    Admitted(Admission),
    Refused(OwnedReply),
}

impl Session {
    /// Whether Redis would run this for a client that has not logged in.
    pub(super) fn is_open_to_all(&self, request: Request<'_>) -> bool {
        let spec = self.view.catalog.lookup(request);
        matches!(
            spec.handling,
            Handling::Auth | Handling::Hello | Handling::Quit | Handling::Reset | Handling::Http
        )
    }

    /// Lets the client in without a login, if Redis does.
    pub async fn admit(&mut self) -> Result<(), OwnedReply> {
        self.log_in(None).await
    }

    /// A login that fails leaves the client as it was.
    pub async fn log_in(&mut self, login: Option<Credentials>) -> Result<(), OwnedReply> {
        if self.exposed {
            self.check_protection().await?;
        }
        match self.ask_server(login.as_ref()).await? {
            Verdict::Refused(reply) => Err(reply),
            Verdict::Admitted(admission) => {
                self.admission = admission;
                self.set_profile(Profile {
                    login,
                    ..self.profile.clone()
                })
                .await;
                self.open_links().await;
                Ok(())
            }
        }
    }

    pub(super) async fn confirm_admission(&mut self) {
        match self.ask_server(self.profile.login.clone().as_ref()).await {
            Ok(Verdict::Admitted(admission)) => self.admission = admission,
            Ok(Verdict::Refused(_)) => self.reset(),
            Err(_unreachable) => {}
        }
    }

    /// Redis takes the proxy for a local client, so its protected mode is kept here.
    pub(super) async fn check_protection(&mut self) -> Result<(), OwnedReply> {
        if let Verdict::Admitted(_) = self.ask_server(None).await? {
            self.worker.shared.metrics.clients.reject();
            self.fail(PROTECTED);
            self.reply_mode = crate::proxy::commands::ReplyMode::Off;
            return Err(OwnedReply::error(PROTECTED));
        }
        self.exposed = false;
        Ok(())
    }

    /// The primary has refused to open a connection for this client.
    pub fn note_refusal(&mut self, reply: Reply<'_>) {
        // Its user is gone or has another password. Redis too would end such a client's connection.
        self.closing |= matches!(reply.error_code(), Some(b"WRONGPASS" | b"NOAUTH"));
    }

    /// An error means that no server could be asked.
    async fn ask_server(&mut self, login: Option<&Credentials>) -> Result<Verdict, OwnedReply> {
        if login
            .is_some_and(|login| login.user().len().max(login.password.len()) > LONGEST_CREDENTIAL)
        {
            return Ok(Verdict::Refused(OwnedReply::error(
                "ERR the user name or password is longer than 16 KiB",
            )));
        }
        let (mut requests, purpose) = match login {
            Some(_) => (Requests::new(), Purpose::CheckLogin),
            None => (Requests::of(&["RESET"]), Purpose::CheckAnonymous),
        };
        match login {
            Some(login) => login.authenticate(&mut requests),
            None => requests.push_args(&["PING"]),
        }
        let mut retry = Retry::default();
        loop {
            self.refresh();
            let (error, worth_waiting) = match judge_among(&self.view) {
                Err(unavailable) => (unavailable_reply(unavailable), unavailable.wait),
                Ok((node, admission)) => {
                    let pipeline = self.worker.pool.shared(
                        node,
                        Profile::default(),
                        purpose,
                        self.view.patience(),
                    );
                    let outcome = pipeline.submit(Batch::new(requests.clone())).await;
                    match (&outcome.failure, outcome.replies.last()) {
                        // Redis checks the login first, so any other error to the PING is a yes.
                        (None, Some(reply))
                            if login.is_none() && reply.error_code() != Some(b"NOAUTH")
                                || reply.is_ok() =>
                        {
                            return Ok(Verdict::Admitted(admission));
                        }
                        (None, reply) => {
                            return Ok(Verdict::Refused(
                                reply.map_or_else(OwnedReply::ok, Reply::to_owned),
                            ));
                        }
                        (Some(failure), _) => {
                            self.worker.shared.topology.suspect(node);
                            (failure_reply(failure, node, true), true)
                        }
                    }
                }
            };
            if !worth_waiting || !self.pause(&mut retry).await {
                return Err(error);
            }
        }
    }
}

fn judge_among(view: &View) -> Result<(&Arc<Node>, Admission), &Unavailable> {
    view.primary(None)
        .map(|primary| (primary, Admission::Granted))
        .or_else(|unavailable| {
            let mut copies = view
                .routes
                .read
                .shards
                .iter()
                .flat_map(|shard| shard.readers.iter().chain(&shard.fallbacks));
            // Without the catalog, commands that must not share a connection could not be told apart.
            let copy = copies.next().filter(|_| view.routes.catalog.is_some());
            copy.map(|copy| (copy, Admission::Provisional))
                .ok_or(unavailable)
        })
}
