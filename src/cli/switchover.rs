//! `twinspan switchover` and `twinspan rejoin`.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::config::Settings;
use crate::ops::switchover::{Goal, Operation, Plan};

#[derive(clap::Args)]
pub struct SwitchoverArgs {
    /// The DC that is to take the writes
    #[arg(long, value_name = "DC")]
    to: String,
    /// Go ahead although the primary is gone; says what may be lost, and asks
    #[arg(long)]
    force: bool,
    /// Do not ask
    #[arg(long)]
    yes: bool,
    /// Print the plan and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Give up if the DC has not caught up after writes were held for this long
    #[arg(long, default_value = "3s", value_parser = parse_timeout)]
    timeout: Duration,
}

#[derive(clap::Args)]
pub struct RejoinArgs {
    /// The DC whose nodes are to follow the primary again
    dc: String,
    /// Where to save the keys that only its old master has
    #[arg(long, value_name = "DIR", default_value = ".")]
    save_dir: PathBuf,
    /// Print the plan and change nothing
    #[arg(long)]
    dry_run: bool,
}

fn parse_timeout(text: &str) -> Result<Duration> {
    let timeout = humantime::parse_duration(text)?;
    let range = Duration::from_millis(10)..=Duration::from_secs(3600);
    ensure!(range.contains(&timeout), "use between 10ms and 1h");
    Ok(timeout)
}

pub async fn switchover(settings: Arc<Settings>, args: SwitchoverArgs) -> Result<()> {
    let done = format!("DC {} is the primary.", args.to);
    let goal = Goal::Switch {
        to: args.to,
        force: args.force,
        timeout: args.timeout,
    };
    let operation = Operation::new(settings, goal).await?;
    match args.dry_run {
        true => show(operation).await,
        false => perform(operation, args.yes, &done).await,
    }
}

pub async fn rejoin(settings: Arc<Settings>, args: RejoinArgs) -> Result<()> {
    let dir = args.save_dir.display();
    ensure!(args.save_dir.is_dir(), "{dir} is not a directory");
    let done = format!("DC {} follows the primary.", args.dc);
    let goal = Goal::Rejoin {
        dc: args.dc,
        save_dir: args.save_dir,
    };
    let operation = Operation::new(settings, goal).await?;
    match args.dry_run {
        true => show(operation).await,
        false => perform(operation, false, &done).await,
    }
}

async fn show(operation: Operation) -> Result<()> {
    let plan = operation.plan().await?;
    plan.loss.iter().for_each(|loss| say(loss));
    for (number, step) in (1..).zip(&plan.steps) {
        say(&format!("{number}. {step}"));
    }
    say_notes(&plan);
    say("Nothing was changed.");
    Ok(())
}

async fn perform(mut operation: Operation, consented: bool, done: &str) -> Result<()> {
    operation.lock().await?;
    let mut plan = operation.plan().await?;
    plan.loss.iter().for_each(|loss| say(loss));
    if plan.loss.is_some() && !consented {
        ensure!(confirm().await?, "not confirmed; nothing was changed");
        let shown = std::mem::replace(&mut plan, operation.plan().await?);
        ensure!(
            plan.steps == shown.steps,
            "the servers changed meanwhile; run the command again"
        );
    }
    operation.execute(&plan, say).await?;
    say_notes(&plan);
    if !plan.steps.is_empty() || plan.notes.is_empty() {
        say(done);
    }
    Ok(())
}

async fn confirm() -> Result<bool> {
    say("Type yes to go on (or pass --yes):");
    // On another thread, so that the lock is kept alive meanwhile.
    let line = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()).await?;
    let answer = line.transpose()?.unwrap_or_default();
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

fn say_notes(plan: &Plan) {
    for note in &plan.notes {
        say(&format!("Note: {note}"));
    }
}

/// A closed pipe must not stop a switchover halfway, as `println!` would.
fn say(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
