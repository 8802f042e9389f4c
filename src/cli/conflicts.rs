//! `twinspan conflicts`

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};

use super::table::Table;
use crate::config::Settings;
use crate::replicate::reconcile::commands::shared_conflicts;
use crate::replicate::reconcile::{Conflict, Line, Log};

#[derive(clap::Args)]
pub struct Args {
    /// Print the commands that bring back this conflict's losing value, for redis-cli
    #[arg(conflicts_with = "json")]
    id: Option<String>,
    /// Only the conflicts on this key
    #[arg(long)]
    key: Option<String>,
    /// List this many, the newest
    #[arg(long, value_name = "COUNT", default_value_t = 50)]
    limit: usize,
    /// List instead the values that repairs replaced though no write was known to have made them
    #[arg(long)]
    overwritten: bool,
    /// Print them in full, as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, settings: Arc<Settings>) -> anyhow::Result<ExitCode> {
    let log = if args.overwritten {
        Log::Overwritten
    } else {
        Log::Conflicts
    };
    let dir = &settings.dual_write.journal.dir;
    let key = args
        .key
        .as_ref()
        .map(|key| key.as_bytes().escape_ascii().to_string());
    let mut found = BTreeMap::new();
    let mut consider = |conflict: Conflict| {
        let wanted =
            |wanted: &Option<String>, actual| wanted.as_ref().is_none_or(|wanted| wanted == actual);
        if wanted(&args.id, &conflict.id) && wanted(&key, &conflict.key) {
            found.insert((conflict.time.clone(), conflict.id.clone()), conflict);
        }
        if found.len() > args.limit {
            found.pop_first();
        }
    };

    let mut unreadable = 0;
    log.read(dir, |line| {
        match line {
            Line::Conflict(conflict) => consider(conflict),
            Line::Piece(_) => {}
            Line::Unreadable => unreadable += 1,
        }
        Ok(())
    })
    .with_context(|| format!("cannot read the log in {}", dir.display()))?;
    if unreadable > 0 {
        writeln!(
            io::stderr(),
            "warning: {unreadable} lines of the log in {} cannot be read",
            dir.display()
        )?;
    }
    if log == Log::Conflicts {
        match shared_conflicts(&settings).await {
            Ok(shared) => shared.into_iter().for_each(consider),
            Err(error) if found.is_empty() => return Err(error.into()),
            Err(error) => writeln!(
                io::stderr(),
                "warning: showing only this proxy's log: {error}"
            )?,
        }
    }

    let found: Vec<Conflict> = found.into_values().collect();
    let mut out = io::stdout().lock();
    match (&args.id, found.first()) {
        (Some(_), Some(conflict)) => print_losers(&mut out, conflict, log, dir)?,
        (Some(id), None) => bail!("there is no conflict `{id}`"),
        _ if args.json => writeln!(out, "{}", serde_json::to_string_pretty(&found)?)?,
        (None, None) => writeln!(out, "No conflicts.")?,
        (None, Some(_)) => write!(out, "{}", table(&found))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn table(conflicts: &[Conflict]) -> Table<7> {
    let mut table = Table::new([
        "ID",
        "TIME",
        "DB",
        "KEY",
        "WRITTEN IN",
        "WINNER",
        "LOSING VALUE",
    ]);
    for conflict in conflicts {
        let line = conflict.summary();
        let winner = line.kept.as_deref().unwrap_or("none");
        let dcs = line.dcs.join(", ");
        table.row([
            &conflict.id,
            &line.time,
            &line.db,
            &line.key,
            &dcs,
            &winner,
            &line.losing_value,
        ]);
    }
    table
}

/// Commands go to standard output, and what they are to standard error.
fn print_losers(
    out: &mut impl Write,
    conflict: &Conflict,
    log: Log,
    dir: &Path,
) -> anyhow::Result<()> {
    writeln!(out, "SELECT {}", conflict.db)?;
    let start = |out: &mut dyn Write, what: String, commands: &[String]| {
        writeln!(io::stderr(), "{what}:")?;
        writeln!(out, "DEL \"{}\"", conflict.key)?;
        commands
            .iter()
            .try_for_each(|command| writeln!(out, "{command}"))
    };
    for loser in &conflict.losers {
        let is_its = |line: &Line| matches!(line, Line::Piece(piece) if piece.piece_of == conflict.id && piece.found_in == loser.found_in);
        let mut whole = !loser.continued;
        log.read(dir, |line| {
            whole |= is_its(&line);
            Ok(())
        })?;
        if !whole {
            bail!("the value is large, and only the log of the proxy that made the repair has it");
        }
        start(
            out,
            format!("The copy that was in DC {}", loser.found_in),
            &loser.commands,
        )?;
        log.read(dir, |line| match (is_its(&line), line) {
            (true, Line::Piece(piece)) => piece
                .commands
                .iter()
                .try_for_each(|command| writeln!(out, "{command}")),
            _ => Ok(()),
        })?;
    }
    let lost = conflict
        .writes
        .iter()
        .filter(|write| Some(&write.dc) != conflict.winner.as_ref());
    for write in lost.filter(|write| conflict.losers.is_empty() && !write.commands.is_empty()) {
        start(
            out,
            format!("The write that was made in DC {}", write.dc),
            &write.commands,
        )?;
    }
    Ok(())
}
