//! `CLIENT` subcommands, which refer to the proxy's clients rather than to Redis's.
//!
//! Whether a user may run one is still Redis's decision: a harmless form of the same subcommand is
//! sent first, and its error, if any, is the reply.

use crate::command::ClientCommand;
use crate::proxy::server::Unblock;
use crate::proxy::session::Session;
use crate::resp::{OwnedReply, Reply, Request, Requests, encode};

/// An id that no client of a server has.
const NOBODY: &str = "9223372036854775807";
pub(super) const SYNTAX_ERROR: &str = "ERR syntax error";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// Off for the next command.
    Skip,
}

impl Session {
    pub(super) async fn client_command(
        &mut self,
        request: Request<'_>,
        command: ClientCommand,
    ) -> Option<OwnedReply> {
        let stand_in: &[&str] = match command {
            ClientCommand::Id => &["CLIENT", "ID"],
            ClientCommand::SetName => &["CLIENT", "SETNAME", ""],
            ClientCommand::GetName => &["CLIENT", "GETNAME"],
            ClientCommand::Info => &["CLIENT", "INFO"],
            ClientCommand::List => &["CLIENT", "LIST", "ID", NOBODY],
            ClientCommand::Kill => &["CLIENT", "KILL", "ID", NOBODY],
            ClientCommand::Unblock => &["CLIENT", "UNBLOCK", NOBODY],
            ClientCommand::Reply => &["CLIENT", "REPLY", "ON"],
            ClientCommand::SetInfo => return Some(self.set_info(request)),
            ClientCommand::Tracking => return Some(self.client_tracking(request).await),
            ClientCommand::Caching => return Some(self.client_caching(request).await),
            ClientCommand::TrackingState => return Some(self.tracking_state(request).await),
            ClientCommand::Switch => return Some(self.client_switch(request).await),
        };
        let permission = self.forward_args(stand_in).await;
        if permission.view().is_error() {
            return Some(permission);
        }
        let protocol = self.profile.protocol;
        Some(match command {
            ClientCommand::Id => OwnedReply::int(self.client.id as i64),
            ClientCommand::SetName => check_name(request.arg(2)).map_or_else(
                |error| error,
                |name| {
                    self.client.description().name = name.into();
                    OwnedReply::ok()
                },
            ),
            ClientCommand::GetName => match self.client.description().name.as_slice() {
                [] => Reply::new(encode::nil(protocol)).to_owned(),
                name => OwnedReply::build(|out| encode::bulk(out, name)),
            },
            ClientCommand::Info => self.client_info(),
            ClientCommand::List => self.client_list(request),
            ClientCommand::Kill => self.client_kill(request),
            ClientCommand::Unblock => self.client_unblock(request),
            _ => return self.client_reply(request),
        })
    }

    fn set_info(&mut self, request: Request<'_>) -> OwnedReply {
        let (attribute, value) = (String::from_utf8_lossy(request.arg(2)), request.arg(3));
        if request.len() != 4 {
            return OwnedReply::error("ERR wrong number of arguments for 'client|setinfo' command");
        }
        let mut description = self.client.description();
        let field = match attribute.to_ascii_lowercase().as_str() {
            "lib-name" => &mut description.lib_name,
            "lib-ver" => &mut description.lib_version,
            _ => return OwnedReply::error(&format!("ERR Unrecognized option '{attribute}'")),
        };
        if check_name(value).is_err() {
            return OwnedReply::error(&format!(
                "ERR {attribute} cannot contain spaces, newlines or special characters."
            ));
        }
        *field = value.into();
        OwnedReply::ok()
    }

    /// Lets Redis judge a switch on a connection that is then thrown away. It has no lasting effect.
    async fn client_switch(&mut self, request: Request<'_>) -> OwnedReply {
        match self.await_primary(None).await {
            Ok(primary) => {
                let connection = self.borrow(&primary, crate::proxy::server::Purpose::Private);
                self.call_own(&connection, Requests::from(request))
                    .await
                    .unwrap_or_else(|error| error)
            }
            Err(error) => error,
        }
    }

    fn client_reply(&mut self, request: Request<'_>) -> Option<OwnedReply> {
        if request.is(2, "on") {
            self.reply_mode = ReplyMode::On;
            return Some(OwnedReply::ok());
        } else if request.is(2, "off") {
            self.reply_mode = ReplyMode::Off;
        } else if !request.is(2, "skip") {
            return Some(OwnedReply::error(SYNTAX_ERROR));
        } else if self.reply_mode == ReplyMode::On {
            self.reply_mode = ReplyMode::Skip;
        }
        None
    }

    fn client_unblock(&self, request: Request<'_>) -> OwnedReply {
        let how = match request.len() {
            3 => Unblock::Timeout,
            4 if request.is(3, "timeout") => Unblock::Timeout,
            4 if request.is(3, "error") => Unblock::Error,
            4 => return OwnedReply::error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"),
            _ => return OwnedReply::error(SYNTAX_ERROR),
        };
        let Some(id) = request.int(2) else {
            return OwnedReply::error("ERR value is not an integer or out of range");
        };
        let client = self.worker.shared.clients.get(id as u64);
        let blocked = client.filter(|client| std::mem::take(&mut client.description().blocked));
        blocked
            .iter()
            .for_each(|client| client.post(|mail| mail.unblock = Some(how)));
        OwnedReply::int(blocked.is_some().into())
    }
}

/// Names appear in `CLIENT LIST`, whose fields and lines they must not be able to break.
pub(super) fn check_name(name: &[u8]) -> Result<&[u8], OwnedReply> {
    if name.iter().all(u8::is_ascii_graphic) {
        Ok(name)
    } else {
        Err(OwnedReply::error(
            "ERR Client names cannot contain spaces, newlines or special characters.",
        ))
    }
}
