//! The lease by which one proxy does the repairs. It saves work and keeps the counts right; two
//! leaders at once would still not overwrite a newer write.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::replicate::reconcile::data::Store;
use crate::replicate::reconcile::{Context, names};

const TERM: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_secs(1);

const TAKE: &str = "\
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1";

const RELEASE: &str = "\
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end";

pub struct Lease {
    store: Store,
    holder: String,
}

impl Lease {
    /// It lives in the DC whose name sorts first.
    pub fn new(context: &Context) -> Self {
        let settings = context.settings();
        let home = settings
            .datacenters
            .keys()
            .next()
            .unwrap_or(&settings.local_dc);
        Self {
            store: context.store(home),
            holder: context.journal.source().to_string(),
        }
    }

    pub async fn acquire(&mut self) {
        while !self.answer().await {
            sleep(RENEWAL).await;
        }
    }

    /// Renews it, and returns when it is lost.
    pub async fn hold(&mut self) {
        loop {
            sleep(RENEWAL).await;
            if timeout(TERM - RENEWAL, self.answer()).await != Ok(true) {
                return;
            }
        }
    }

    pub async fn release(&mut self) {
        // Otherwise it runs out by itself.
        let _ = self
            .store
            .eval(RELEASE, &[names::LEASE], &[self.holder.as_bytes()])
            .await;
    }

    /// Asks for the lease until the DC says yes or no.
    async fn answer(&mut self) -> bool {
        let term = TERM.as_millis().to_string();
        loop {
            let args = [self.holder.as_bytes(), term.as_bytes()];
            match self.store.eval(TAKE, &[names::LEASE], &args).await {
                Ok(taken) => return taken.view().int() == Some(1),
                Err(_) => sleep(RENEWAL / 4).await,
            }
        }
    }
}
