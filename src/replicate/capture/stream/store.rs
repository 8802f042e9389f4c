//! The claims of one DC, kept in its Redis: one hash, from replication id to [`Claim`].

use std::collections::BTreeMap;
use std::sync::Arc;

use super::claim::Claim;
use crate::replicate::capture::Shared;
use crate::replicate::own_keys;
use crate::resp::{OwnedReply, key_slot};
use crate::topology::Node;

const KEY: &[u8] = own_keys::CLAIMS.as_bytes();

/// Takes a field, its new value, the value expected there, and fields to remove. A holder may
/// replace any claim of its own, and anyone a missing one.
const PUT: &[u8] = b"#!lua flags=allow-oom
local stored = redis.call('HGET', KEYS[1], ARGV[1])
if stored and stored ~= ARGV[3] and cjson.decode(stored).holder ~= cjson.decode(ARGV[2]).holder then
  return 0
end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
for i = 4, #ARGV do redis.call('HDEL', KEYS[1], ARGV[i]) end
return 1";

pub struct Store<'a> {
    pub shared: &'a Shared,
    pub dc: &'a str,
}

/// The hash's fields, as they were read.
#[derive(Default)]
pub struct Stored(BTreeMap<String, Vec<u8>>);

impl Stored {
    /// Whether keys were copied while nobody captured this stream, so that it must not be resumed.
    pub fn has_disowned(&self, id: &str) -> bool {
        !self.0.contains_key(id) && self.0.contains_key(&format!("-{id}"))
    }

    pub fn claims(&self) -> impl Iterator<Item = (&str, Claim)> {
        let fields = self.0.iter();
        fields.filter_map(|(id, json)| Some((id.as_str(), serde_json::from_slice(json).ok()?)))
    }
}

impl Store<'_> {
    pub async fn read(&self) -> Result<Stored, String> {
        let hash = self.call(&[b"HGETALL", KEY]).await?;
        let fields = hash.view().pairs();
        let fields =
            fields.filter_map(|(id, json)| Some((id.text()?.into(), json.bytes()?.into())));
        Ok(Stored(fields.collect()))
    }

    /// Stores a claim and removes the `obsolete` ones, unless another proxy has stored one since
    /// `seen` was read. Returns whether it did.
    pub async fn put(
        &self,
        id: &str,
        claim: &Claim,
        seen: &Stored,
        obsolete: &[String],
    ) -> Result<bool, String> {
        let json = serde_json::to_vec(claim).map_err(|error| error.to_string())?;
        let expected = seen.0.get(id).map_or(&[][..], Vec::as_slice);
        let mut args = vec![b"EVAL", PUT, b"1", KEY, id.as_bytes(), &json, expected];
        args.extend(obsolete.iter().map(String::as_bytes));
        Ok(self.call(&args).await?.view().int() == Some(1))
    }

    async fn call(&self, args: &[&[u8]]) -> Result<OwnedReply, String> {
        let home = self.home()?;
        let reply = self.shared.own.call(&home, args).await;
        reply.map_err(|error| format!("the lease in {home} cannot be used: {error}"))
    }

    fn home(&self) -> Result<Arc<Node>, String> {
        let routes = self.shared.topology.routes();
        let deployment = routes
            .deployments
            .get(self.dc)
            .ok_or("its DC is no longer configured")?;
        let primary = deployment.shard_of(key_slot(KEY)).primary.clone();
        primary.map_err(|unavailable| unavailable.message)
    }
}
