//! Arguments and output.
//!
//! Exit codes: 0 for success, 1 for a negative answer (the check failed, the DCs differ, the proxy
//! is not ready), and 2 where the command could not do its job.

mod admin_client;
mod check;
mod conflicts;
mod demo;
mod journal;
mod progress;
mod retire;
mod status;
mod switchover;
mod sync;
mod table;
mod verify;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::{Parser, Subcommand};

use crate::config::{ConfigFile, Settings};
use crate::ops;
use admin_client::AdminArgs;

const EXAMPLE: &str = include_str!("../../proxy.yaml");

/// A Redis proxy for more than one data centre.
#[derive(Parser)]
#[command(name = "twinspan", version)]
pub struct Cli {
    /// The configuration file
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        default_value = "proxy.yaml"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve clients; reloads on SIGHUP and when the file changes
    Run {
        /// Replace the Twinspan that has these ports, without refusing a connection
        #[arg(long)]
        take_over: bool,
    },
    /// Start two DCs on this machine and show what Twinspan does; needs no file
    Demo(demo::Args),
    /// Write a commented configuration file to start from
    Init,
    /// Validate the file; with --connect, the deployment too
    Check(check::Args),
    /// Show nodes, roles, lag, backlog, suspects and conflicts
    Status(status::Args),
    /// Exit with 0 if the proxy is ready for clients, and 1 if not
    Health(AdminArgs),
    /// Have the proxy read its file again, and say how that went
    Reload(AdminArgs),
    /// Move the primary to another DC
    Switchover(switchover::SwitchoverArgs),
    /// Save what only a DC's old master has, then make its nodes replicas again
    Rejoin(switchover::RejoinArgs),
    /// Show a journal's segments, cursors and records, without changing it
    Journal(journal::Args),
    /// Copy one DC's data to another under live traffic; returns when done
    Sync(sync::Args),
    /// Compare the DCs; exits with 0 if they are equal, and 1 if not
    Verify(verify::Args),
    /// List conflicts, or bring back the value that lost one
    Conflicts(conflicts::Args),
    /// Give up on a proxy that is gone for good, so that repairs go on without it
    Retire(retire::Args),
}

pub fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let outcome = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start")
        .and_then(|runtime| {
            let outcome = runtime.block_on(execute(command, &config));
            // A name lookup that hangs must not keep the process alive.
            runtime.shutdown_background();
            outcome
        });
    outcome.unwrap_or_else(|error| {
        // Whoever reads the output, such as `head`, has seen enough.
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        let _ = writeln!(io::stderr(), "error: {error:#}");
        ExitCode::from(2)
    })
}

async fn execute(command: Command, config: &Path) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run { take_over } => ops::serve(config, take_over).await.map(succeeded),
        Command::Demo(args) => demo::run(args).await.map(succeeded),
        Command::Init => init(config).map(succeeded),
        Command::Check(args) => check::run(args, config).await,
        Command::Status(args) => status::run(args, config).map(succeeded),
        Command::Health(args) => admin_client::health(&args, config),
        Command::Reload(args) => admin_client::reload(&args, config),
        Command::Switchover(args) => switchover::switchover(load(config)?, args)
            .await
            .map(succeeded),
        Command::Rejoin(args) => switchover::rejoin(load(config)?, args).await.map(succeeded),
        Command::Journal(args) => journal::run(args, config),
        Command::Sync(args) => sync::run(args, load(config)?).await,
        Command::Verify(args) => verify::run(args, load(config)?).await,
        Command::Conflicts(args) => conflicts::run(args, load(config)?).await,
        Command::Retire(args) => retire::run(args, load(config)?).await,
    }
}

fn load(config: &Path) -> anyhow::Result<Arc<Settings>> {
    Ok(Arc::new(ConfigFile::open(config)?.load()?))
}

fn succeeded((): ()) -> ExitCode {
    ExitCode::SUCCESS
}

fn init(config: &Path) -> anyhow::Result<()> {
    std::fs::File::create_new(config)
        .and_then(|mut file| file.write_all(EXAMPLE.as_bytes()))
        .with_context(|| format!("cannot create {}", config.display()))?;
    let next = "Put your servers in it, then try `twinspan check --connect`.";
    Ok(writeln!(
        io::stdout(),
        "Wrote {}. {next}",
        config.display()
    )?)
}
