//! `twinspan verify`

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use super::progress::Meter;
use crate::config::Settings;
use crate::replicate::reconcile::commands::{Difference, VerifyOptions, VerifyReport, verify};

#[derive(clap::Args)]
pub struct Args {
    /// Keys a second; 0 for no limit
    #[arg(long, value_name = "KEYS", default_value_t = 50_000)]
    rate: u64,
    /// List at most this many keys; all are counted
    #[arg(long, value_name = "KEYS", default_value_t = 1000)]
    limit: usize,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, settings: Arc<Settings>) -> anyhow::Result<ExitCode> {
    let options = VerifyOptions {
        rate: Some(args.rate).filter(|&rate| rate > 0),
        limit: args.limit,
    };
    let mut meter = Meter::new();
    let report = verify(&settings, options, move |progress| meter.show(progress)).await?;
    let mut out = io::stdout().lock();
    let printed = match args.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&report)?),
        false => print(&mut out, &report),
    };
    // The exit code is the answer, even if the reader has seen enough.
    match printed {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::from(u8::from(!report.equal))),
    }
}

fn print(out: &mut impl Write, report: &VerifyReport) -> io::Result<()> {
    let VerifyReport {
        keys,
        different,
        busy,
        ..
    } = report;
    for difference in &report.differences {
        writeln!(
            out,
            "db {} \"{}\": {}",
            difference.db,
            difference.key,
            explain(difference)
        )?;
    }
    let unlisted = different - report.differences.len() as u64;
    if unlisted > 0 {
        writeln!(out, "... and {unlisted} more")?;
    }
    for library in &report.functions {
        writeln!(out, "function library \"{library}\" differs")?;
    }
    let dcs = report.dcs.join(", ");
    match report.equal {
        true => writeln!(out, "DCs {dcs} are equal: {} keys compared.", keys - busy)?,
        false => writeln!(out, "DCs {dcs} differ in {different} of {keys} keys.")?,
    }
    if *busy > 0 {
        writeln!(out, "{busy} keys kept changing, and could not be compared.")?;
    }
    Ok(())
}

fn explain(difference: &Difference) -> String {
    let deadline = |(dc, deadline): (&String, &Option<i64>)| match deadline {
        Some(deadline) => format!("{deadline} in {dc}"),
        None => format!("none in {dc}"),
    };
    match difference.kind {
        "missing" => format!("missing in {}", difference.missing_in.join(", ")),
        "deadline" => {
            let deadlines: Vec<String> = difference.deadlines.iter().map(deadline).collect();
            format!("the deadline differs ({})", deadlines.join(", "))
        }
        _ => "the value differs".to_owned(),
    }
}
