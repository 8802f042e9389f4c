//! Putting a changed file into force, or saying why not.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::bail;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use super::descriptors;
use super::listeners::Listeners;
use super::logging::Logging;
use super::watch::{Contents, Watch};
use crate::config::{Address, ConfigError, ConfigFile, Live, Settings};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConfigStatus {
    pub file: PathBuf,
    /// 1 at the start, and one more for each reload that changed something.
    pub generation: u64,
    /// When this generation came into force, in RFC 3339.
    pub loaded_at: String,
    /// Why the file as it is now was refused.
    pub error: Option<String>,
    /// Keys whose value in the file is not the one in force.
    pub needs_restart: Vec<String>,
    pub failed_reloads: u64,
    pub listen: Vec<Address>,
}

impl ConfigStatus {
    pub fn problems(&self) -> impl Iterator<Item = String> {
        let refused = self.error.iter().map(|error| refusal(error));
        refused.chain(self.needs_restart.iter().map(|key| restart_notice(key)))
    }
}

fn refusal(error: &str) -> String {
    format!("the new configuration was refused and the old one stays in force: {error}")
}

fn restart_notice(key: &str) -> String {
    format!("`{key}` has changed in the file, but needs a restart")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trigger {
    /// SIGHUP or `twinspan reload`: the operator says that the file is complete.
    Request,
    FileChange,
}

pub struct Reloader {
    /// The configuration, then the files that it names.
    files: Vec<PathBuf>,
    watch: Watch,
    in_force: Contents,
    client_room: usize,
    logging: Logging,
    settings: watch::Sender<Arc<Settings>>,
    status: watch::Sender<ConfigStatus>,
}

impl Reloader {
    /// Loads the file for the first time, and starts logging as it says.
    pub fn start(path: &Path) -> Result<Reloader, ConfigError> {
        let mut files = vec![path.to_owned()];
        let (contents, loaded) = load(&mut files);
        let mut settings = loaded?;
        let logging = Logging::start(settings.log);
        let client_room = descriptors::room_for_clients();
        fit_clients(&mut settings, client_room);
        let mut watch = Watch::default();
        watch.tried(contents.clone());
        let status = ConfigStatus {
            file: std::path::absolute(path).unwrap_or_else(|_| path.into()),
            generation: 1,
            loaded_at: now(),
            ..ConfigStatus::default()
        };
        Ok(Reloader {
            files,
            watch,
            in_force: contents,
            client_room,
            logging,
            settings: watch::Sender::new(Arc::new(settings)),
            status: watch::Sender::new(status),
        })
    }

    pub fn live(&self) -> Live {
        self.settings.subscribe()
    }

    pub fn status(&self) -> watch::Receiver<ConfigStatus> {
        self.status.subscribe()
    }

    pub fn note_listeners(&self, listeners: &Listeners) {
        self.status
            .send_modify(|status| status.listen = listeners.client_addresses());
    }

    /// Looks at the files once, and tells whether they call for a reload.
    pub async fn poll(&mut self) -> bool {
        let files = self.files.clone();
        let contents = spawn_blocking(move || Contents::read(&files)).await;
        contents.is_ok_and(|contents| self.watch.observe(contents))
    }

    pub async fn reload(&mut self, trigger: Trigger, listeners: &mut Listeners) {
        let outcome = self.try_reload(trigger, listeners).await;
        self.note_listeners(listeners);
        let error = outcome.err().map(|error| error.to_string());
        self.status.send_modify(|status| {
            if let Some(error) = &error {
                error!("{}", refusal(error));
                status.failed_reloads += 1;
            }
            status.error = error;
        });
    }

    async fn try_reload(
        &mut self,
        trigger: Trigger,
        listeners: &mut Listeners,
    ) -> anyhow::Result<()> {
        let mut files = self.files.clone();
        let ((contents, loaded), files) = spawn_blocking(move || (load(&mut files), files)).await?;
        self.files = files;
        self.watch.tried(contents.clone());
        let mut settings = loaded?;
        if trigger == Trigger::FileChange && contents.is_cut_from(&self.in_force) {
            bail!(
                "{} ends in the middle of a line and looks half-written; if it is whole, end it with a newline or send SIGHUP",
                self.files[0].display()
            );
        }
        let running = self.settings.borrow().clone();
        let needs_restart = settings.keep_fixed_keys(&running);
        // These two give the rest of the file its meaning, so none of it can be applied.
        if let Some(key) = needs_restart
            .iter()
            .find(|key| ["mode", "local_dc"].contains(key))
        {
            bail!(restart_notice(key));
        }
        fit_clients(&mut settings, self.client_room);
        listeners.bind(&settings).await?;

        self.in_force = contents;
        let changed = settings != *running;
        self.logging.apply(settings.log);
        if changed {
            self.settings.send_replace(Arc::new(settings));
        }
        self.status.send_modify(|status| {
            status.needs_restart = needs_restart.iter().map(|key| key.to_string()).collect();
            if changed {
                status.generation += 1;
                status.loaded_at = now();
                info!(generation = status.generation, "reloaded the configuration");
            } else {
                info!("read the configuration again; nothing to apply");
            }
        });
        for key in needs_restart {
            warn!("{}", restart_notice(key));
        }
        Ok(())
    }
}

/// Loads `files[0]`, and brings the rest of `files` up to date with what it names.
///
/// The contents are read first: if a file changes meanwhile, the next poll sees a difference.
fn load(files: &mut Vec<PathBuf>) -> (Contents, Result<Settings, ConfigError>) {
    let before = Contents::read(&files[..1]);
    let file = match ConfigFile::open(&files[0]) {
        Ok(file) => file,
        Err(error) => return (before.and(&files[1..]), Err(error)),
    };
    files.splice(1.., file.named_files());
    (before.and(&files[1..]), file.load())
}

fn fit_clients(settings: &mut Settings, room: usize) {
    if settings.limits.max_clients > room {
        warn!(
            "the limit on open files leaves room for {room} clients; raise it (ulimit -n) to reach `limits.max_clients`"
        );
        settings.limits.max_clients = room;
    }
}

fn now() -> String {
    humantime::format_rfc3339_seconds(SystemTime::now()).to_string()
}
