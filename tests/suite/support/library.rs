//! The programs of `tests/clients`, which `tests/clients/install` prepares.

use super::Finished;

#[derive(Clone, Copy, PartialEq)]
pub enum Library {
    RedisPy,
    Rq,
    NodeRedis,
    Ioredis,
    BullMq,
    RedisRs,
}

impl Library {
    /// Runs the library's program, which must succeed. Its first lines say what `args` it takes.
    #[track_caller]
    pub fn run(self, args: &str) {
        let line = match self {
            Self::RedisPy => ".tools/clients/bin/python tests/clients/python/redis_py.py",
            Self::Rq => ".tools/clients/bin/python tests/clients/python/rq_jobs.py",
            Self::NodeRedis => "node tests/clients/node/node-redis.js",
            Self::Ioredis => "node tests/clients/node/ioredis.js",
            Self::BullMq => "node tests/clients/node/bullmq.js",
            Self::RedisRs => ".tools/redis-rs/debug/redis-rs-check",
        };
        let mut command = std::process::Command::new("sh");
        command.args(["-c", &format!("exec {line} {args}")]);
        Finished::run(command.current_dir(env!("CARGO_MANIFEST_DIR"))).assert_code(0);
    }
}
