//! The bodies of scripts, so that `EVALSHA` can be replicated as `EVAL`.
//!
//! Redis 7 cannot be asked for a body. So each one that a proxy sees is also kept in a hash in the
//! DC's Redis, where the other proxies, and this one after a restart, find it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::replicate::capture::Context;
use crate::replicate::capture::own::OwnConnections;
use crate::resp::{Request, key_slot};
use crate::topology::Node;

/// A hash from SHA-1 to body. The number is the format's version.
const KEY: &[u8] = b"__twinspan:scripts:1";
const MEMORY_LIMIT: usize = 32 << 20;
const LARGEST_SHARED: usize = 1 << 20;
/// A body in use is stored again this often, in case the hash has lost it.
const SHARE_INTERVAL: Duration = Duration::from_secs(60);

/// Makes room at random, because some applications never send the same script twice.
const STORE: &[u8] = b"
if redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2]) == 1 and redis.call('HLEN', KEYS[1]) > 1000 then
  local other = redis.call('HRANDFIELD', KEYS[1])
  if other ~= ARGV[1] then redis.call('HDEL', KEYS[1], other) end
end";

/// In lower-case hexadecimal.
pub type Sha = [u8; 40];

struct Script {
    body: Arc<[u8]>,
    shared_at: Option<Instant>,
}

#[derive(Default)]
struct Known {
    by_sha: HashMap<Sha, Script>,
    bytes: usize,
}

pub struct Scripts {
    own: Arc<OwnConnections>,
    known: Mutex<Known>,
}

impl Scripts {
    pub fn new(own: Arc<OwnConnections>) -> Self {
        Self {
            own,
            known: Mutex::default(),
        }
    }

    pub fn body(&self, sha: &[u8]) -> Option<Arc<[u8]>> {
        Some(self.known.lock().by_sha.get(&parse_sha(sha)?)?.body.clone())
    }

    /// Learns the body that a command carries, or looks for the one that it names.
    pub async fn learn(&self, request: Request<'_>, context: Context<'_>) -> Option<Sha> {
        if request.is(0, "eval") {
            Some(self.remember(request.arg(1)))
        } else if request.is(0, "script") {
            Some(self.remember(request.arg(2)))
        } else if request.is(0, "evalsha") {
            let sha = parse_sha(request.arg(1))?;
            if self.body(&sha).is_none() {
                self.fetch(&sha, context).await;
            }
            Some(sha)
        } else {
            None
        }
    }

    /// A body is filed under the hash that it really has, whatever it was asked for by.
    fn remember(&self, body: &[u8]) -> Sha {
        let digest = sha1_smol::Sha1::from(body).digest().to_string();
        let sha = parse_sha(digest.as_bytes()).unwrap_or([0; 40]);
        let mut known = self.known.lock();
        if !known.by_sha.contains_key(&sha) {
            let size = body.len() + size_of::<(Sha, Script)>();
            if known.bytes + size > MEMORY_LIMIT {
                *known = Known::default();
            }
            known.bytes += size;
            known.by_sha.insert(
                sha,
                Script {
                    body: body.into(),
                    shared_at: None,
                },
            );
        }
        sha
    }

    async fn fetch(&self, sha: &Sha, context: Context<'_>) {
        let stored = home(context).map(|home| (home, [b"HGET", KEY, sha]));
        let shown_by_valkey = (&**context.node, [b"SCRIPT", &b"SHOW"[..], sha]);
        for (node, question) in stored.into_iter().chain([shown_by_valkey]) {
            if let Ok(reply) = self.own.call(node, &question).await
                && reply
                    .view()
                    .bytes()
                    .is_some_and(|body| self.remember(body) == *sha)
            {
                return;
            }
        }
    }

    /// Stores the body of a script that Redis has accepted, unless that was done lately.
    pub async fn share(&self, sha: &Sha, context: Context<'_>) {
        let now = Instant::now();
        let body = match self.known.lock().by_sha.get_mut(sha) {
            Some(script) if script.shared_at.is_none_or(|at| now > at + SHARE_INTERVAL) => {
                script.shared_at = Some(now);
                script.body.clone()
            }
            _ => return,
        };
        if let Some(home) = home(context).filter(|_| body.len() <= LARGEST_SHARED)
            && let Err(error) = self
                .own
                .call(home, &[b"EVAL", STORE, b"1", KEY, sha, &body])
                .await
        {
            tracing::debug!("cannot store a script's body in {home}: {error}");
        }
    }
}

/// The server that holds the hash.
fn home(context: Context<'_>) -> Option<&Node> {
    context
        .routes
        .write
        .shard_of(key_slot(KEY))
        .primary
        .as_deref()
        .ok()
}

fn parse_sha(text: &[u8]) -> Option<Sha> {
    let mut sha: Sha = text.try_into().ok()?;
    sha.make_ascii_lowercase();
    Some(sha)
}
