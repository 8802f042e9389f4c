//! `twinspan retire`

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use crate::config::Settings;
use crate::replicate::reconcile::commands::retire;

#[derive(clap::Args)]
pub struct Args {
    /// The source's id, as `twinspan status` shows it
    source: String,
    /// Do not wait until it has been silent for `silent_after`
    #[arg(long)]
    force: bool,
}

pub async fn run(args: Args, settings: Arc<Settings>) -> anyhow::Result<ExitCode> {
    let source = retire(&settings, &args.source, args.force).await?;
    writeln!(
        io::stdout(),
        "Retired the proxy on {}. All keys will be compared, to make up for the writes in DC {} \
         that it had not delivered; `twinspan status` shows how that goes.",
        source.host,
        source.writes_to
    )?;
    Ok(ExitCode::SUCCESS)
}
