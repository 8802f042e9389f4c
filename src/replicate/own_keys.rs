//! Keeps Twinspan's own keys through the commands that empty or swap database 0.

use crate::command::RESERVED_PREFIX;
use crate::resp::{Request, Requests};

/// Takes the keys out, runs the command in `ARGV`, puts them back, and gives the command's reply.
/// Deleting first also lets the script write while Redis is out of memory. A key whose Cluster
/// slot is being moved cannot be put back.
const SCRIPT: &str = "\
redis.call('select', 0)
local kept = {}
for i, key in ipairs(redis.call('keys', ARGV[1])) do
  kept[i] = {key, math.max(redis.call('pttl', key), 0), redis.call('dump', key)}
  redis.call('del', key)
end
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
