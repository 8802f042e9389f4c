//! Twinspan's own keys in Redis: placing them in a Cluster, and keeping them through a flush.

use std::sync::LazyLock;

use crate::command::RESERVED_PREFIX;
use crate::resp::{Request, Requests, SLOTS, key_slot};

/// Who captures each replication stream, and how far. The number is the format's version.
pub const CLAIMS: &str = "__twinspan:capture:1";

/// The streams that have checkpoints in this DC: a hash from replication id to the stream's own DC.
pub const STREAMS: &str = "__twinspan:streams:1";

/// The smallest number that, as a hash tag, puts a key in `slot`.
pub fn tag(slot: u16) -> u32 {
    static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
        const LARGEST: u32 = 109_757;
        let mut tags = vec![0; SLOTS];
        for tag in (0..=LARGEST).rev() {
            tags[usize::from(key_slot(itoa::Buffer::new().format(tag).as_bytes()))] = tag;
        }
        tags
    });
    TAGS[usize::from(slot)]
}

/// Takes the keys out, runs the command in `ARGV`, puts them back, and gives the command's reply.
/// Deleting first also lets the script write while Redis is out of memory.
///
/// A key whose Cluster slot is being moved could not be put back. Asking for a missing key in that
/// slot shows this, and the script then does nothing.
const SCRIPT: &str = "\
redis.call('select', 0)
local kept = {}
for i, key in ipairs(redis.call('keys', ARGV[1])) do
  local missing = (key:match('{.+}') and key or '{' .. key .. '}') .. '?'
  if type(redis.pcall('pttl', missing)) ~= 'number' then
    return redis.error_reply('TRYAGAIN Twinspan cannot flush a shard while one of its slots is being moved')
  end
  kept[i] = {key, math.max(redis.call('pttl', key), 0), redis.call('dump', key)}
end
for _, key in ipairs(kept) do redis.call('del', key[1]) end
local reply = redis.pcall(unpack(ARGV, 2))
for _, key in ipairs(kept) do redis.pcall('restore', unpack(key)) end
return reply";

/// The command to send in place of `request`, if that would take Twinspan's keys away when it
/// runs in database `db`. It has the same effect on other keys, and the same reply.
pub fn preserving(request: Request<'_>, db: u32) -> Option<Requests> {
    let endangers = request.is(0, "flushall")
        || (request.is(0, "flushdb") && db == 0)
        || (request.is(0, "swapdb")
            && request.len() == 3
            && [1, 2].map(|at| request.int(at)).contains(&Some(0)));
    endangers.then(|| {
        let pattern = format!("{RESERVED_PREFIX}*");
        let mut args = ["EVAL", SCRIPT, "0", &pattern].map(str::as_bytes).to_vec();
        args.extend(request.args());
        Requests::of(&args)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_a_tag() {
        for slot in 0..SLOTS as u16 {
            assert_eq!(key_slot(format!("k{{{}}}", tag(slot)).as_bytes()), slot);
        }
    }
}
