//! The demo's processes and files.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::backend::{Connection, Endpoint, Patience, Profile};
use crate::cli::admin_client::AdminClient;
use crate::config::{Address, Mode};
use crate::ops::Status;

const PATIENCE: Duration = Duration::from_secs(60);

/// One DC's ports, all on 127.0.0.1.
#[derive(Clone, Copy)]
pub struct Site {
    pub name: &'static str,
    pub redis: u16,
    pub proxy: u16,
    pub admin: u16,
}

pub struct Lab {
    pub a: Site,
    pub b: Site,
    /// Each with a name such as "redis of DC a".
    processes: Vec<(String, Child)>,
    dir: TempDir,
}

impl Lab {
    /// Uses Twinspan's usual ports where they are free, unless told to take any.
    pub fn new(any_ports: bool) -> io::Result<Lab> {
        // Each stays bound until all are chosen, so that none is chosen twice.
        let mut held = Vec::new();
        let mut port = |usual: u16| -> io::Result<u16> {
            let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
            let listener = bind(if any_ports { 0 } else { usual }).or_else(|_| bind(0))?;
            let port = listener.local_addr()?.port();
            held.push(listener);
            Ok(port)
        };
        let mut site = |name, offset: u16| -> io::Result<Site> {
            Ok(Site {
                name,
                redis: port(6390 + offset)?,
                proxy: port(6380 + offset)?,
                admin: port(9380 + offset)?,
            })
        };
        Ok(Lab {
            a: site("a", 0)?,
            b: site("b", 1)?,
            processes: Vec::new(),
            dir: TempDir::with_prefix("twinspan-demo-")?,
        })
    }

    fn home(&self, site: Site) -> PathBuf {
        self.dir.path().join(site.name)
    }

    pub fn config(&self, site: Site) -> PathBuf {
        self.home(site).join("proxy.yaml")
    }

    pub async fn start_redis(&mut self, site: Site) -> anyhow::Result<()> {
        let on_path = |name: &&str| {
            let path = std::env::var_os("PATH").unwrap_or_default();
            std::env::split_paths(&path).any(|dir| dir.join(name).is_file())
        };
        let server = ["redis-server", "valkey-server"].into_iter().find(on_path).context(
            "the demo needs redis-server on the PATH; install it with `apt-get install redis-server` or `brew install redis`",
        )?;
        let mut command = Command::new(server);
        let config = self.home(site).join("redis.conf");
        let port = site.redis;
        std::fs::create_dir_all(self.home(site))?;
        std::fs::write(
            &config,
            format!("bind 127.0.0.1\nport {port}\nsave \"\"\nrepl-diskless-sync-delay 0\n"),
        )?;
        command.arg(config);
        self.start(site, "redis", command, site.redis).await
    }

    /// It reaches the servers of DCs a and b at these ports.
    pub async fn start_proxy(
        &mut self,
        site: Site,
        mode: Mode,
        [a, b]: [u16; 2],
    ) -> anyhow::Result<()> {
        let Site {
            name, proxy, admin, ..
        } = site;
        let yaml = format!(
            "listen: 127.0.0.1:{proxy}\n\
             workers: 2\n\
             mode: {mode}\n\
             local_dc: {name}\n\
             datacenters:\n  a: {{ nodes: [127.0.0.1:{a}] }}\n  b: {{ nodes: [127.0.0.1:{b}] }}\n\
             admin:\n  listen: 127.0.0.1:{admin}\n"
        );
        std::fs::write(self.config(site), yaml)?;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("run").arg("--config").arg(self.config(site));
        self.start(site, "proxy", command, proxy).await
    }

    async fn start(
        &mut self,
        site: Site,
        what: &str,
        mut command: Command,
        port: u16,
    ) -> anyhow::Result<()> {
        let log_path = self.home(site).join(format!("{what}.log"));
        let log = File::create(&log_path)?;
        command.current_dir(self.home(site)).kill_on_drop(true);
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        let name = format!("{what} of DC {}", site.name);
        let child = command
            .spawn()
            .with_context(|| format!("cannot start the {name}"))?;
        self.processes.push((name.clone(), child));
        let last = self.processes.len() - 1;
        until(&format!("the {name} answers"), async || {
            if self.processes[last].1.try_wait()?.is_some() {
                bail!(
                    "the {name} ended at once:\n{}",
                    std::fs::read_to_string(&log_path)?
                );
            }
            Ok(ask(port, "DBSIZE").await.is_ok())
        })
        .await
    }

    pub async fn kill_redis(&mut self, site: Site) -> io::Result<()> {
        let wanted = format!("redis of DC {}", site.name);
        for (_, mut child) in self.processes.extract_if(.., |(name, _)| *name == wanted) {
            child.kill().await?;
        }
        Ok(())
    }

    /// Runs a subcommand on a DC's file, and shows it with its output.
    pub async fn twinspan(&self, site: Site, args: &str) -> anyhow::Result<()> {
        println!("   {}$ twinspan {args}", site.name);
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(args.split(' '))
            .arg("--config")
            .arg(self.config(site));
        command.current_dir(self.home(site));
        let output = command
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .output()
            .await?;
        for line in String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).lines() {
            println!("{}", format!("      {line}").trim_end());
        }
        ensure!(output.status.success(), "`twinspan {args}` failed");
        Ok(())
    }

    /// Returns when every process has ended. Their files go with the lab.
    pub async fn close(mut self) {
        for (_, child) in self.processes.iter_mut().rev() {
            // One that Ctrl-C reached first is gone already.
            let _ = child.kill().await;
        }
    }
}

/// Runs one command, whose arguments have no spaces, and returns the reply as text.
pub async fn ask(port: u16, line: &str) -> anyhow::Result<String> {
    let endpoint = Endpoint::plain(Address::tcp("127.0.0.1", port));
    let patience = Patience {
        connect: PATIENCE,
        silence: PATIENCE,
    };
    let mut connection = Connection::open(&endpoint, &Profile::default(), patience).await?;
    let reply = connection
        .call(&line.split(' ').collect::<Vec<_>>())
        .await?;
    let reply = reply.view();
    let text = reply
        .text()
        .map(String::from)
        .or(reply.int().map(|number| number.to_string()));
    Ok(text.unwrap_or_else(|| "(nil)".into()))
}

/// Runs one command through a DC's proxy, and shows it with its reply.
pub async fn show(site: Site, line: &str) -> anyhow::Result<()> {
    let reply = ask(site.proxy, line).await?;
    println!("   {}> {line:32} {reply}", site.name);
    Ok(())
}

/// Waits until `line` gives `expected` on a DC's own server, then shows it through the proxy.
pub async fn show_once(site: Site, line: &str, expected: &str) -> anyhow::Result<()> {
    let what = format!("`{line}` gives {expected} in DC {}", site.name);
    until(&what, async || {
        Ok(ask(site.redis, line)
            .await
            .is_ok_and(|reply| reply == expected))
    })
    .await?;
    show(site, line).await
}

pub async fn status(site: Site) -> anyhow::Result<Status> {
    let admin = AdminClient::at(Address::tcp("127.0.0.1", site.admin));
    tokio::task::spawn_blocking(move || admin.status()).await?
}

pub async fn until(
    what: &str,
    mut holds: impl AsyncFnMut() -> anyhow::Result<bool>,
) -> anyhow::Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await? {
        ensure!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
    Ok(())
}
