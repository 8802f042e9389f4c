//! The commands that never reach a server.

use crate::command::{Access, Handling, Spec, is_reserved};
use crate::proxy::server::View;
use crate::resp::{OwnedReply, Request};

/// Why the proxy will not pass a command on.
#[derive(Clone, Copy)]
pub enum Refusal {
    Denied,
    Hijack,
    /// Redis may take such a name for the command that comes before the NUL.
    NulInName,
    ReservedKey,
}

#[inline(always)]
pub fn refusal(request: Request<'_>, spec: &Spec, view: &View) -> Option<Refusal> {
    if view.denies(spec) {
        Some(Refusal::Denied)
    } else if spec.handling == Handling::Hijack {
        Some(Refusal::Hijack)
    } else if !spec.is_known() && request.name().contains(&0) {
        Some(Refusal::NulInName)
    } else {
        (spec.access == Access::Write && spec.keys(request).any(is_reserved))
            .then_some(Refusal::ReservedKey)
    }
}

impl Refusal {
    pub fn reply(self, spec: &Spec) -> OwnedReply {
        let name = &spec.name;
        OwnedReply::error(&match self {
            Self::Denied => format!(
                "ERR the command '{name}' is not allowed through Twinspan (see deny_commands)"
            ),
            Self::Hijack => format!(
                "ERR the command '{name}' is not allowed through Twinspan; send it to the server itself"
            ),
            Self::NulInName => "ERR unknown command: its name holds a NUL byte".to_owned(),
            Self::ReservedKey => {
                "ERR keys that start with __twinspan: are reserved and cannot be written".to_owned()
            }
        })
    }
}
