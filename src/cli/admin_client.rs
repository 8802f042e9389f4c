//! Talking to a running proxy's admin listener.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use serde::de::DeserializeOwned;
use ureq::http::{Method, Request};

use crate::config::{Address, ConfigFile, Secret};
use crate::ops::{self, ConfigStatus};

const PATIENCE: Duration = Duration::from_secs(15);
const TOKEN_VARIABLE: &str = "TWINSPAN_ADMIN_TOKEN";

#[derive(clap::Args)]
pub struct AdminArgs {
    /// Ask this admin listener instead of the file's; a token comes from TWINSPAN_ADMIN_TOKEN
    #[arg(long, value_name = "HOST:PORT")]
    admin: Option<Address>,
}

pub struct AdminClient {
    address: Address,
    token: Option<Secret>,
}

impl AdminClient {
    pub fn at(address: Address) -> AdminClient {
        AdminClient {
            address,
            token: std::env::var(TOKEN_VARIABLE).ok().map(Secret::new),
        }
    }

    pub fn find(args: &AdminArgs, config: &Path) -> anyhow::Result<AdminClient> {
        if let Some(address) = &args.admin {
            return Ok(AdminClient::at(address.clone()));
        }
        let file = ConfigFile::open(config);
        // The file may have been refused, and its `admin` is then not the one in force.
        let settings = file.as_ref().ok().and_then(|file| file.load().ok());
        let expected = settings.and_then(|settings| settings.admin.listen);
        let running = ops::find_admin(config, expected.as_ref());
        let (listen, token) = match (running, file.and_then(|file| file.admin())) {
            (Some(running), Ok(admin)) if admin.listen.as_ref() == Some(&running) => {
                (running, admin.token)
            }
            (Some(running), _) => (running, None),
            (None, Ok(admin)) => (
                admin
                    .listen
                    .context("`admin.listen` is off, so the proxy cannot be asked")?,
                admin.token,
            ),
            (None, Err(error)) => {
                bail!("{error}\nTo ask a proxy without its file, pass --admin HOST:PORT.")
            }
        };
        let address = match (&listen, listen.ip().filter(|ip| ip.is_unspecified())) {
            (Address::Tcp { port, .. }, Some(ip)) => {
                Address::tcp(if ip.is_ipv4() { "127.0.0.1" } else { "::1" }, *port)
            }
            _ => listen,
        };
        Ok(AdminClient { address, token })
    }

    pub fn status<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        self.json(Method::GET, "/api/status")
    }

    fn json<T: DeserializeOwned>(&self, method: Method, path: &str) -> anyhow::Result<T> {
        match self.request(method, path)? {
            (200 | 422, body) => serde_json::from_str(&body).with_context(|| {
                format!("{} is not the admin listener of this version", self.address)
            }),
            (code, body) => bail!("{} answered {code}: {}", self.address, body.trim()),
        }
    }

    fn request(&self, method: Method, path: &str) -> anyhow::Result<(u16, String)> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address));
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {}", token.expose()));
        }
        // The token goes to the admin listener alone: not through a proxy, not after a redirect.
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE))
            .build()
            .new_agent();
        let mut response = agent.run(request.body(())?).map_err(|error| {
            anyhow!(
                "no answer from the admin listener at {} ({error}); is the proxy running?",
                self.address
            )
        })?;
        Ok((
            response.status().as_u16(),
            response.body_mut().read_to_string()?,
        ))
    }
}

/// Every failure is exit code 1, as container health checks expect.
pub fn health(args: &AdminArgs, config: &Path) -> anyhow::Result<ExitCode> {
    let answer =
        AdminClient::find(args, config).and_then(|admin| admin.request(Method::GET, "/readyz"));
    let (code, text) = answer.unwrap_or_else(|error| (0, error.to_string()));
    writeln!(io::stdout(), "{}", text.trim())?;
    Ok(u8::from(code != 200).into())
}

pub fn reload(args: &AdminArgs, config: &Path) -> anyhow::Result<ExitCode> {
    let outcome: ConfigStatus =
        AdminClient::find(args, config)?.json(Method::POST, "/api/reload")?;
    let mut out = io::stdout();
    if outcome.error.is_none() {
        writeln!(out, "generation {} is in force", outcome.generation)?;
    }
    for problem in outcome.problems() {
        writeln!(out, "{problem}")?;
    }
    Ok(u8::from(outcome.problems().next().is_some()).into())
}
