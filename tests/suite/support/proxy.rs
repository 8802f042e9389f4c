//! The real binary.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use tempfile::TempDir;

use super::yaml::dedent;
use super::{
    Client, Command, Connectable, Finished, Port, Process, Signal, merge_yaml, patience, wait_for,
};

fn binary() -> String {
    std::env::var("TWINSPAN_TEST_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_twinspan").into())
}

/// `twinspan run` in a directory of its own, which also holds its journal.
///
/// In its YAML, `$LISTEN` and `$ADMIN` stand for its two addresses, `$PORT` for the port of the
/// first and `$DIR` for its directory. `listen`, `admin` and `workers: 2` are added if absent.
/// The test fails if the proxy panics, and a failing test shows the proxy's log.
pub struct Proxy {
    process: Option<Process>,
    yaml: String,
    env: Vec<(String, String)>,
    shell_prelude: String,
    listen: Port,
    admin: Port,
    dir: TempDir,
}

impl Proxy {
    /// Starts it and waits for `/readyz`. Where a backend is down, use `new` and `launch`.
    #[track_caller]
    pub fn start(yaml: &str) -> Self {
        let mut proxy = Self::new(yaml);
        proxy.launch();
        proxy.wait_until_ready();
        proxy
    }

    /// Writes the file and starts nothing. [`Self::cli`] works already.
    pub fn new(yaml: &str) -> Self {
        let mut proxy = Self {
            process: None,
            yaml: String::new(),
            env: Vec::new(),
            shell_prelude: String::new(),
            listen: Port::reserve(),
            admin: Port::reserve(),
            dir: TempDir::new().unwrap(),
        };
        proxy.write_config(yaml);
        proxy
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Runs a shell line, such as `ulimit -n 64`, in the process before it becomes the proxy.
    pub fn after_shell(mut self, line: &str) -> Self {
        self.shell_prelude = line.to_owned();
        self
    }

    /// Starts the process and waits for `/healthz`.
    #[track_caller]
    pub fn launch(&mut self) {
        let script = format!("{}\nexec \"$0\" run", self.shell_prelude);
        let mut command = std::process::Command::new("sh");
        command.args(["-c", &script, &binary()]);
        command.current_dir(self.dir()).envs(self.env.clone());
        self.process = Some(Process::spawn(&mut command, &self.dir().join("proxy.log")));
        self.process().wait_until_up(|| self.answers("/healthz"));
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        self.process().wait_until_up(|| self.answers("/readyz"));
    }

    /// `kill -9`.
    pub fn kill(&self) {
        self.process().kill();
    }

    /// `kill -9` if it runs, then [`Self::launch`] on the same ports and journal.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        self.launch();
    }

    /// SIGTERM, returning when the process has ended.
    #[track_caller]
    pub fn stop(&self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.process().wait()
    }

    pub fn signal(&self, signal: Signal) {
        self.process().signal(signal);
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("a launched proxy")
    }

    /// Replaces the file by a rename, and does not wait for the reload.
    pub fn write_config(&mut self, yaml: &str) {
        self.yaml = dedent(yaml);
        let draft = self.dir().join("draft");
        std::fs::write(&draft, self.render(yaml)).unwrap();
        std::fs::rename(draft, self.config_path()).unwrap();
    }

    /// [`Self::write_config`] with some keys changed: see [`merge_yaml`].
    pub fn change_config(&mut self, overrides: &str) {
        self.write_config(&merge_yaml(&self.yaml, overrides));
    }

    /// The text of the file for `yaml`.
    pub fn render(&self, yaml: &str) -> String {
        let mut text = dedent(yaml);
        for line in ["listen: $LISTEN", "admin: { listen: $ADMIN }", "workers: 2"] {
            let key = line.split(' ').next().unwrap();
            if !text.lines().any(|line| line.starts_with(key)) {
                text += &format!("{line}\n");
            }
        }
        text.replace("$LISTEN", &self.addr())
            .replace("$PORT", &self.port().to_string())
            .replace("$ADMIN", &self.admin_addr())
            .replace("$DIR", &self.dir().display().to_string())
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir().join("proxy.yaml")
    }

    pub fn addr(&self) -> String {
        self.listen.addr()
    }

    pub fn port(&self) -> u16 {
        self.listen.number()
    }

    pub fn admin_addr(&self) -> String {
        self.admin.addr()
    }

    /// All that it has printed, across restarts.
    pub fn log(&self) -> String {
        self.process().log()
    }

    #[track_caller]
    pub fn wait_for_log(&self, part: &str) {
        super::eventually(&format!("the log has {part:?}"), || {
            self.log().contains(part)
        });
    }

    /// Asks the admin listener, returning the status code and the body.
    pub fn http(&self, method: &str, path: &str, headers: &[&str]) -> io::Result<(u16, String)> {
        let mut stream = TcpStream::connect(self.admin_addr())?;
        stream.set_read_timeout(Some(patience()))?;
        let mut request = format!("{method} {path} HTTP/1.0\r\n");
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            request += &format!("Host: {}\r\n", self.admin_addr());
        }
        request.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
        stream.write_all((request + "\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = (response.split_once("\r\n\r\n")).ok_or(io::ErrorKind::UnexpectedEof)?;
        let code = head.split(' ').nth(1).and_then(|code| code.parse().ok());
        Ok((code.expect("a status code"), body.to_owned()))
    }

    /// The body of a page that must answer 200.
    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        let (code, body) = self.http("GET", path, &[]).unwrap();
        assert_eq!(code, 200, "GET {path}: {body}");
        body
    }

    fn answers(&self, path: &str) -> bool {
        matches!(self.http("GET", path, &[]), Ok((200, _)))
    }

    /// `/api/status`.
    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.get("/api/status")).unwrap()
    }

    /// Waits until the status satisfies `condition`, and returns it.
    #[track_caller]
    pub fn wait_for_status(
        &self,
        what: &str,
        condition: impl Fn(&serde_json::Value) -> bool,
    ) -> serde_json::Value {
        wait_for(|| match self.status() {
            status if condition(&status) => Ok(status),
            status => Err(format!("{what}; the status is {status:#}")),
        })
    }

    /// The sum of the series called `name` that have all these labels, or 0 if there is none.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let value_of = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let has =
                |(label, value): &(&str, &str)| series.contains(&format!("{label}={value:?}"));
            (series.split('{').next() == Some(name) && labels.iter().all(has))
                .then(|| value.parse::<f64>().unwrap())
        };
        self.get("/metrics").lines().filter_map(value_of).sum()
    }

    /// Runs a subcommand, such as `verify --json`, on this proxy's file.
    #[track_caller]
    pub fn cli(&self, args: impl Command) -> Finished {
        Finished::run(twinspan(self.dir(), args).envs(self.env.clone()))
    }
}

impl Connectable for Proxy {
    fn client(&self) -> Client {
        Client::connect(&self.addr())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let Some(process) = &self.process else { return };
        process.kill();
        process.explain_failure(&format!("proxy {}", self.addr()), 60);
        if !std::thread::panicking() {
            let log = process.log();
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
        }
    }
}

/// Waits for a line among the status's problems that has `part`, and returns it.
#[track_caller]
pub fn wait_for_problem(proxy: &Proxy, part: &str) -> String {
    let find = |status: &serde_json::Value| {
        let mut problems = status["problems"]
            .as_array()?
            .iter()
            .filter_map(|line| line.as_str());
        problems.find(|line| line.contains(part)).map(str::to_owned)
    };
    let status = proxy.wait_for_status(&format!("a problem says {part:?}"), |status| {
        find(status).is_some()
    });
    find(&status).unwrap()
}

/// The binary, ready to run in `dir`.
pub fn twinspan(dir: &Path, args: impl Command) -> std::process::Command {
    let args = args.args().into_iter();
    let mut command = std::process::Command::new(binary());
    command.args(args.map(|arg| String::from_utf8(arg).unwrap()));
    command.current_dir(dir);
    command
}
