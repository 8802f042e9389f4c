//! `twinspan sync`

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use super::progress::Meter;
use crate::config::Settings;
use crate::replicate::reconcile::commands::{SyncOptions, SyncReport, sync};

#[derive(clap::Args)]
pub struct Args {
    /// The DC whose data is right
    #[arg(long, value_name = "DC")]
    from: String,
    /// The DC to copy it to
    #[arg(long, value_name = "DC")]
    to: String,
    /// Also remove the keys and functions that only the target has
    #[arg(long)]
    delete_extra: bool,
    /// Keys a second; 0 for no limit
    #[arg(long, value_name = "KEYS", default_value_t = 20_000)]
    rate: u64,
    /// Start from the beginning, not where an interrupted run stopped
    #[arg(long)]
    restart: bool,
    /// Copy even from a DC that is empty or has lost its data
    #[arg(long)]
    force: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, settings: Arc<Settings>) -> anyhow::Result<ExitCode> {
    let options = SyncOptions {
        from: args.from.clone(),
        to: args.to.clone(),
        delete_extra: args.delete_extra,
        rate: Some(args.rate).filter(|&rate| rate > 0),
        restart: args.restart,
        force: args.force,
    };
    let mut meter = Meter::new();
    let report = sync(&settings, options, move |progress| meter.show(progress)).await?;
    let mut out = io::stdout().lock();
    match args.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?,
        false => print(&mut out, &args, &report)?,
    }
    let complete = report.failed == 0 && (report.busy == 0 || report.proxy_running);
    Ok(ExitCode::from(u8::from(!complete)))
}

fn print(out: &mut impl Write, args: &Args, report: &SyncReport) -> io::Result<()> {
    let SyncReport {
        keys,
        copied,
        deleted,
        functions,
        busy,
        failed,
        ..
    } = report;
    if report.resumed {
        writeln!(out, "Resumed an interrupted run.")?;
    }
    writeln!(
        out,
        "DC {} to DC {}: {keys} keys compared, {copied} copied, {deleted} deleted, {functions} function libraries loaded.",
        args.from, args.to
    )?;
    let in_line = report.handed_over.saturating_sub(*busy);
    if in_line > 0 {
        writeln!(
            out,
            "{in_line} keys that kept changing were settled by the proxies."
        )?;
    }
    match (busy, report.proxy_running) {
        (0, _) => {}
        (_, true) => writeln!(
            out,
            "{busy} keys keep changing. They stay suspects, and are copied once they are quiet."
        )?,
        (_, false) => writeln!(
            out,
            "{busy} keys keep changing, and no proxy is running to copy them. Start one, or run this again."
        )?,
    }
    if *failed > 0 {
        writeln!(out, "{failed} keys could not be copied:")?;
    }
    report
        .failures
        .iter()
        .try_for_each(|failure| writeln!(out, "  {failure}"))
}
