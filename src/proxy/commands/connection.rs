//! `AUTH`, `HELLO`, `SELECT` and `RESET`: the commands that change a client's profile.

use super::ReplyMode;
use super::client::check_name;
use crate::backend::{Credentials, Profile};
use crate::proxy::pubsub::Subscriptions;
use crate::proxy::session::{Admission, Session};
use crate::resp::{OwnedReply, Protocol, Request, encode};

const HELLO_NOAUTH: &str = "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
    HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol \
    version at the same time";

#[derive(Default)]
struct Hello<'a> {
    protocol: Option<Protocol>,
    login: Option<Credentials>,
    name: Option<&'a [u8]>,
}

impl<'a> Hello<'a> {
    fn parse(request: Request<'a>) -> Result<Self, OwnedReply> {
        let protocol = match request.get(1).map(|_| request.int(1)) {
            None => None,
            Some(Some(2)) => Some(Protocol::Resp2),
            Some(Some(3)) => Some(Protocol::Resp3),
            Some(Some(_)) => return Err(OwnedReply::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(OwnedReply::error(
                    "ERR Protocol version is not an integer or out of range",
                ));
            }
        };
        let mut hello = Self {
            protocol,
            ..Self::default()
        };
        let mut at = 2;
        while at < request.len() {
            if request.is(at, "auth") && at + 2 < request.len() {
                hello.login = Some(Credentials {
                    username: Some(request.arg(at + 1).into()),
                    password: request.arg(at + 2).into(),
                });
                at += 3;
            } else if request.is(at, "setname") && at + 1 < request.len() {
                hello.name = Some(check_name(request.arg(at + 1))?);
                at += 2;
            } else {
                let option = String::from_utf8_lossy(request.arg(at));
                return Err(OwnedReply::error(&format!(
                    "ERR Syntax error in HELLO option '{option}'"
                )));
            }
        }
        Ok(hello)
    }
}

impl Session {
    pub(super) async fn auth(&mut self, request: Request<'_>) -> OwnedReply {
        let (username, password) = match request.len() {
            1 => return OwnedReply::error("ERR wrong number of arguments for 'auth' command"),
            2 => (None, request.arg(1).into()),
            3 => (Some(request.arg(1).into()), request.arg(2).into()),
            _ => return OwnedReply::error("ERR syntax error"),
        };
        self.log_in(Some(Credentials { username, password }))
            .await
            .err()
            .unwrap_or_else(OwnedReply::ok)
    }

    pub(super) async fn hello(&mut self, request: Request<'_>) -> OwnedReply {
        self.try_hello(request).await.unwrap_or_else(|error| error)
    }

    async fn try_hello(&mut self, request: Request<'_>) -> Result<OwnedReply, OwnedReply> {
        let hello = Hello::parse(request)?;
        if hello.login.is_some() {
            self.log_in(hello.login).await?;
        } else if self.admission == Admission::Pending {
            self.admit()
                .await
                .map_err(|refusal| match refusal.view().error_code() {
                    Some(b"NOAUTH") => OwnedReply::error(HELLO_NOAUTH),
                    _ => refusal,
                })?;
        }
        let protocol = hello.protocol.unwrap_or(self.profile.protocol);
        let greeting = self
            .try_profile(
                Profile {
                    protocol,
                    ..self.profile.clone()
                },
                &["HELLO"],
            )
            .await?;
        if let Some(name) = hello.name {
            self.client.description().name = name.into();
        }
        let text = |text: &str| OwnedReply::build(|out| encode::bulk(out, text.as_bytes()));
        let own = [
            ("id", OwnedReply::int(self.client.id as i64)),
            ("mode", text("standalone")),
            ("role", text("master")),
        ];
        Ok(OwnedReply::with_fields(greeting.view(), protocol, &own))
    }

    pub(super) async fn select(&mut self, request: Request<'_>) -> OwnedReply {
        match request.int(1).and_then(|db| u32::try_from(db).ok()) {
            Some(db) => {
                let profile = Profile {
                    db,
                    ..self.profile.clone()
                };
                self.try_profile(profile, &["SELECT", &db.to_string()])
                    .await
                    .unwrap_or_else(|error| error)
            }
            // No server takes it for a database, so it cannot change a shared connection.
            None if request.len() == 2 => self.forward(request).await,
            None => OwnedReply::error("ERR wrong number of arguments for 'select' command"),
        }
    }

    /// Keeps `profile` if a connection with it can be had and runs `proof`, which changes nothing there.
    async fn try_profile(
        &mut self,
        profile: Profile,
        proof: &[&str],
    ) -> Result<OwnedReply, OwnedReply> {
        let previous = std::mem::replace(&mut self.profile, profile);
        let tracking = self.tracking.take();
        self.forget_links();
        let reply = self.forward_args(proof).await;
        self.tracking = tracking;
        let profile = std::mem::replace(&mut self.profile, previous);
        if reply.view().is_error() {
            self.forget_links();
            self.refused_by.clear();
            return Err(reply);
        }
        self.set_profile(profile).await;
        Ok(reply)
    }

    /// Makes the client as it was when it connected.
    pub fn reset(&mut self) {
        self.end_transaction();
        self.tracking = None;
        self.subscriptions = Subscriptions::default();
        self.reply_mode = ReplyMode::On;
        self.profile = Profile::default();
        self.admission = Admission::Pending;
        self.client.description().name.clear();
        self.forget_links();
    }
}
