//! One real server.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Certificates, Client, Connectable, Port, Process, Signal, eventually};

/// No persistence, and no wait before a full sync.
const DEFAULTS: &str = r#"
bind 127.0.0.1
save ""
repl-diskless-sync-delay 0
repl-ping-replica-period 1
enable-debug-command yes
unixsocket redis.sock
"#;

/// How to start a [`Redis`]. One builder can start many.
#[derive(Clone, Default)]
pub struct RedisBuilder {
    binary: Option<PathBuf>,
    config: String,
    password: Option<String>,
    tls: bool,
    sentinel: bool,
}

impl RedisBuilder {
    /// Adds lines of `redis.conf`, such as `maxmemory 1mb`.
    pub fn config(mut self, lines: &str) -> Self {
        self.config += lines;
        self.config += "\n";
        self
    }

    /// Requires this password, and uses it towards a master.
    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self.config(&format!("requirepass {password}\nmasterauth {password}"))
    }

    /// Also listens with TLS, on [`Redis::tls_addr`]. Client certificates are optional until
    /// `config("tls-auth-clients yes")`.
    pub fn tls(mut self, certificates: &Certificates) -> Self {
        let Certificates { ca, cert, key, .. } = certificates;
        self.tls = true;
        self.config(&format!(
            "tls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}\n\
             tls-auth-clients optional"
        ))
    }

    /// Runs this binary whatever `TWINSPAN_TEST_SERVER` says.
    pub fn binary(mut self, path: impl Into<PathBuf>) -> Self {
        self.binary = Some(path.into());
        self
    }

    /// Adds lines that those given to [`Self::config`] override.
    pub(super) fn defaults(mut self, lines: &str) -> Self {
        self.config = format!("{lines}\n{}", self.config);
        self
    }

    pub(super) fn sentinel(mut self) -> Self {
        self.sentinel = true;
        self
    }

    pub fn start(&self) -> Redis {
        let dir = TempDir::new().unwrap();
        let port = Port::reserve();
        let tls_port = self.tls.then(Port::reserve);
        let config = format!(
            "{DEFAULTS}port {}\n{}{}",
            port.number(),
            (tls_port.as_ref()).map_or(String::new(), |tls| format!("tls-port {}\n", tls.number())),
            self.config
        );
        std::fs::write(dir.path().join("redis.conf"), config).unwrap();
        let redis = Redis {
            process: self.spawn(dir.path()),
            builder: self.clone(),
            port,
            tls_port,
            dir,
        };
        redis.wait_until_up();
        redis
    }

    /// Starts a replica of the server at `addr`, which may be a relay, and waits until it is in sync.
    pub fn start_replica_of(&self, addr: &str) -> Redis {
        let master = format!("replicaof {}", addr.replace(':', " "));
        let replica = self.clone().config(&master).start();
        replica.wait_until_linked();
        replica
    }

    fn spawn(&self, dir: &Path) -> Process {
        let variable = match self.tls {
            true => "TWINSPAN_TEST_TLS_SERVER",
            false => "TWINSPAN_TEST_SERVER",
        };
        let binary = (self.binary.clone())
            .or_else(|| std::env::var_os(variable).map(PathBuf::from))
            .unwrap_or_else(|| "redis-server".into());
        let mut command = std::process::Command::new(binary);
        command.current_dir(dir).arg(dir.join("redis.conf"));
        command.args(self.sentinel.then_some("--sentinel"));
        Process::spawn(&mut command, &dir.join("redis.log"))
    }
}

/// A server on a port of its own, with a Unix socket too.
pub struct Redis {
    process: Process,
    builder: RedisBuilder,
    port: Port,
    tls_port: Option<Port>,
    dir: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::builder().start()
    }

    pub fn builder() -> RedisBuilder {
        RedisBuilder::default()
    }

    /// Starts a replica with this server's settings, and waits until it is in sync.
    pub fn start_replica(&self) -> Self {
        self.builder.start_replica_of(&self.addr())
    }

    pub fn addr(&self) -> String {
        self.port.addr()
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn tls_addr(&self) -> String {
        self.tls_port.as_ref().expect("a server with TLS").addr()
    }

    pub fn password(&self) -> Option<&str> {
        self.builder.password.as_deref()
    }

    /// `nodes: [..]` with this one server, for a DC of the proxy's file.
    pub fn yaml(&self) -> String {
        format!("nodes: [{:?}]", self.addr())
    }

    pub fn socket_path(&self) -> PathBuf {
        self.dir.path().join("redis.sock")
    }

    /// One field of `INFO`, or the empty string.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        self.client().info(field).unwrap_or_default()
    }

    /// How often the server has run a command, such as `get` or `client|list`.
    pub fn calls(&self, command: &str) -> u64 {
        let stats = self.info(&format!("cmdstat_{command}"));
        let count = stats.split([',', '=']).nth(1);
        count.map_or(0, |count| count.parse().unwrap())
    }

    pub fn is_master(&self) -> bool {
        self.ok("ROLE")[0] == "master"
    }

    /// Waits until this replica's link to its master is up.
    #[track_caller]
    pub fn wait_until_linked(&self) {
        eventually("the replica's link is up", || {
            self.info("master_link_status") == "up"
        });
    }

    /// Waits until this replica has all that `master` has now.
    #[track_caller]
    pub fn catch_up_with(&self, master: &Redis) {
        let offset = |redis: &Redis| redis.info("master_repl_offset").parse::<u64>().unwrap();
        let goal = offset(master);
        self.wait_until_linked();
        eventually("the replica catches up", || offset(self) >= goal);
    }

    /// `kill -9`. The port stays reserved.
    pub fn kill(&self) {
        self.process.kill();
    }

    pub fn is_running(&self) -> bool {
        self.process.exit_status().is_none()
    }

    /// Kills the server if it runs, and starts it on the same port with the same files. It comes
    /// back with its last `SAVE` (or, as a replica, its last full sync), or else empty.
    pub fn restart(&mut self) {
        self.kill();
        self.process = self.builder.spawn(self.dir.path());
        self.wait_until_up();
    }

    /// SIGSTOP: connections stay open and nothing is answered.
    pub fn pause(&self) {
        self.process.signal(Signal::STOP);
    }

    pub fn resume(&self) {
        self.process.signal(Signal::CONT);
    }

    fn wait_until_up(&self) {
        self.process.wait_until_up(|| {
            let reply = Client::try_connect(&self.addr()).and_then(|mut new| new.try_run("PING"));
            reply.is_ok_and(|reply| !reply.is_error() || !reply.error().starts_with("LOADING"))
        });
    }
}

impl Connectable for Redis {
    /// A new connection, logged in if the server was started with a password.
    fn client(&self) -> Client {
        let mut client = Client::connect(&self.addr());
        if let Some(password) = self.password() {
            client.ok(["AUTH", password]);
        }
        client
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let name = format!("Redis {}", self.addr());
        self.process.explain_failure(&name, 2);
    }
}
