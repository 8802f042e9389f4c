//! The signals that reload the proxy and stop it.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct Signals {
    pub hangup: Signal,
    pub stop: Stop,
}

pub struct Stop([Signal; 2]);

impl Signals {
    pub fn catch() -> io::Result<Signals> {
        Ok(Signals {
            hangup: signal(SignalKind::hangup())?,
            stop: Stop([
                signal(SignalKind::terminate())?,
                signal(SignalKind::interrupt())?,
            ]),
        })
    }
}

impl Stop {
    pub async fn recv(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
