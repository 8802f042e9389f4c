//! A deployment as its applications see it: one address.

use std::time::Duration;

use crate::support::*;

/// Long enough for a wrong reply to show up, most of the time. No test fails by being slow.
pub const MOMENT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Direct,
    Split,
    DualWrite,
}

impl Mode {
    pub fn start(self) -> Site {
        self.with("")
    }

    /// `overrides` are keys of the proxy's file.
    pub fn with(self, overrides: &str) -> Site {
        self.on(&Redis::builder(), overrides)
    }

    pub fn on(self, servers: &RedisBuilder, overrides: &str) -> Site {
        match self {
            Self::Direct => Site::Direct(Box::new(servers.start())),
            Self::Split => Site::Split(Box::new(Split::on(servers, overrides))),
            Self::DualWrite => Site::DualWrite(Box::new(DualWrite::on(servers, overrides))),
        }
    }

    /// The `mode` and `local_dc` of a file whose DCs are `a`, which takes the writes, and `b`.
    pub fn yaml(self) -> String {
        match self {
            Self::DualWrite => format!(
                "{{ mode: dual-write, local_dc: a, dual_write: {{ capture: {} }} }}",
                capture()
            ),
            _ => "{ mode: split, local_dc: b }".to_owned(),
        }
    }

    /// A server for DC `b` beside `a`: its replica, or an independent one.
    pub fn partner_of(self, a: &Redis, servers: &RedisBuilder) -> Redis {
        match self {
            Self::DualWrite => servers.start(),
            _ => servers.start_replica_of(&a.addr()),
        }
    }
}

pub enum Site {
    Direct(Box<Redis>),
    Split(Box<Split>),
    DualWrite(Box<DualWrite>),
}

impl Site {
    pub fn port(&self) -> u16 {
        match self {
            Self::Direct(redis) => redis.port(),
            _ => self.proxy().port(),
        }
    }

    pub fn proxy(&self) -> &Proxy {
        match self {
            Self::Direct(_) => panic!("this scenario needs a proxy"),
            Self::Split(split) => &split.proxy,
            Self::DualWrite(pair) => &pair.proxy,
        }
    }

    /// The server that takes the writes.
    pub fn primary(&self) -> &Redis {
        self.servers()[0]
    }

    /// The primary, then the server of the other DC.
    pub fn servers(&self) -> Vec<&Redis> {
        match self {
            Self::Direct(redis) => vec![redis],
            Self::Split(split) => vec![&split.master, &split.replica],
            Self::DualWrite(pair) => vec![&pair.a, &pair.b],
        }
    }

    /// For what Redis does not replicate, such as users and settings.
    #[track_caller]
    pub fn on_every_server(&self, command: &str) {
        for server in self.servers() {
            server.ok(command);
        }
    }

    /// Waits until the other DC has what the primary has.
    #[track_caller]
    pub fn assert_converges(&self) {
        if let [primary, other] = self.servers()[..] {
            assert_converges(primary, other);
        }
    }

    /// A field of one client's line in `CLIENT LIST`, if it is listed.
    pub fn client_field(&self, id: i64, name: &str) -> Option<String> {
        field(&self.ok(format!("CLIENT LIST ID {id}")).text(), name)
    }

    /// A new client that waits in `command`, and its id.
    #[track_caller]
    pub fn blocked_in(&self, command: &str) -> (Client, i64) {
        let mut client = self.client();
        let id = self.block(&mut client, command);
        (client, id)
    }

    /// Sends `command`, and returns the client's id once it is blocked.
    #[track_caller]
    pub fn block(&self, client: &mut Client, command: &str) -> i64 {
        let id = client.ok("CLIENT ID").int();
        client.send(command);
        eventually("CLIENT LIST shows the client as blocked", || {
            self.client_field(id, "flags")
                .is_some_and(|flags| flags.contains('b'))
        });
        id
    }

    #[track_caller]
    pub fn wait_until_gone(&self, id: i64) {
        eventually_eq(|| self.client_field(id, "id"), None);
    }
}

impl Connectable for Site {
    /// A new connection, not logged in.
    fn client(&self) -> Client {
        Client::connect(&format!("127.0.0.1:{}", self.port()))
    }
}

/// A field of a line of `CLIENT LIST` or `CLIENT INFO`.
pub fn field(line: &str, name: &str) -> Option<String> {
    line.split_whitespace()
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        .map(str::to_owned)
}

/// Iterates `command`, in which `{}` stands for the cursor, and returns all that it listed.
pub fn scan(client: &mut Client, command: &str) -> Vec<String> {
    let (mut found, mut cursor) = (Vec::new(), "0".to_owned());
    loop {
        let page = client.ok(command.replace("{}", &cursor));
        found.extend(page[1].texts());
        cursor = page[0].text();
        if cursor == "0" {
            return found;
        }
    }
}
