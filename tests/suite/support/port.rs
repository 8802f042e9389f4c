//! Loopback ports that no other test, in this process or another, is given at the same time.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// Below the range of outgoing connections, so that none takes a port while its server restarts,
/// and between the default ports of the cluster bus and of Sentinel.
const PORTS: Range<u16> = 16_500..26_000;

/// A port that stays reserved, whether or not anything listens on it, until this is dropped.
pub struct Port {
    number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> Self {
        let user = rustix::process::getuid().as_raw();
        let locks = std::env::temp_dir().join(format!("twinspan-test-ports-{user}"));
        std::fs::create_dir_all(&locks).unwrap();
        std::iter::repeat_with(|| fastrand::u16(PORTS))
            .take(PORTS.len())
            .find_map(|number| {
                let lock = File::create(locks.join(number.to_string())).unwrap();
                (lock.try_lock().is_ok() && is_free(number)).then_some(Self {
                    number,
                    _lock: lock,
                })
            })
            .expect("a free port")
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    /// `127.0.0.1:port`.
    pub fn addr(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}

/// Binds without listening: a child that another thread is forking would keep a listener alive.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    socket.bind(&address.into()).is_ok()
}
