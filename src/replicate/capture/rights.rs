//! What capture has learnt about the rights of the clients' users.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Context;
use crate::backend::{Batch, Failure, Pipeline};
use crate::resp::{Reply, Requests};

/// Being too strict is safe, and asking again fills the server's `ACL LOG`.
const DENIAL_LIFETIME: Duration = Duration::from_secs(10);
/// Only for the proxy's own user. Any other has to prove its rights for each batch.
const TRUST_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Finding {
    Unrestricted,
    Restricted,
    MayNotProbe,
}

/// Each user's findings, and until when they hold.
#[derive(Default)]
pub struct Rights(Mutex<HashMap<Vec<u8>, HashMap<Finding, Instant>>>);

impl Rights {
    /// Whether the user may do anything, so that the proxy's login would lend it nothing.
    /// The user is asked itself: one who may do anything may also read its own rules.
    pub async fn is_unrestricted(
        &self,
        pipeline: &Pipeline,
        context: Context<'_>,
    ) -> Result<bool, Failure> {
        let user = context.profile.user();
        let own_user = context
            .node
            .login
            .as_ref()
            .and_then(|login| login.username.as_deref());
        let is_own = user == own_user.unwrap_or("default").as_bytes();
        if self.holds(user, Finding::Restricted) {
            return Ok(false);
        } else if is_own && self.holds(user, Finding::Unrestricted) {
            return Ok(true);
        }
        let question = Requests::of(&[b"ACL", &b"GETUSER"[..], user]);
        let outcome = pipeline.submit(Batch::new(question)).await;
        let Some(rules) = outcome.replies.get(0) else {
            return Err(match outcome.failure {
                // The question may have run. The client's commands have not.
                Some(Failure::Unknown(cause)) => Failure::NotSent(cause),
                other => other.unwrap_or(Failure::NotSent("no reply".to_owned())),
            });
        };
        // Managed services hide ACL from everyone, the proxy included.
        let unrestricted = allows_everything(rules) || (is_own && rules.is_error());
        if unrestricted && is_own {
            self.learn(user, Finding::Unrestricted, TRUST_LIFETIME);
        } else if !unrestricted && !matches!(rules.error_code(), Some(b"BUSY" | b"LOADING")) {
            self.learn(user, Finding::Restricted, DENIAL_LIFETIME);
        }
        Ok(unrestricted)
    }

    pub fn may_probe(&self, user: &[u8]) -> bool {
        !self.holds(user, Finding::MayNotProbe)
    }

    pub fn forbid_probes(&self, user: &[u8]) {
        self.learn(user, Finding::MayNotProbe, DENIAL_LIFETIME);
    }

    fn holds(&self, user: &[u8], finding: Finding) -> bool {
        let until = self
            .0
            .lock()
            .get(user)
            .and_then(|findings| findings.get(&finding).copied());
        until.is_some_and(|until| Instant::now() < until)
    }

    fn learn(&self, user: &[u8], finding: Finding, lifetime: Duration) {
        let (mut users, now) = (self.0.lock(), Instant::now());
        users.retain(|_, findings| findings.values().any(|&until| now < until));
        users
            .entry(user.to_vec())
            .or_default()
            .insert(finding, now + lifetime);
    }
}

/// Reads the reply to `ACL GETUSER`.
fn allows_everything(user: Reply<'_>) -> bool {
    let rules = |name| {
        user.field(name)
            .and_then(Reply::text)
            .unwrap_or_default()
            .split(' ')
    };
    rules("commands").next() == Some("+@all")
        && rules("commands").all(|rule| rule.starts_with('+'))
        && rules("keys").any(|rule| rule == "~*")
        && rules("channels").any(|rule| rule == "&*")
        && (user.field("databases").is_none() || rules("databases").eq(["alldbs"]))
}
