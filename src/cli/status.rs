//! `twinspan status`.

use std::io::{self, Write};
use std::path::Path;

use super::admin_client::{AdminArgs, AdminClient};
use super::table::{Table, bytes, seconds};
use crate::ops::Status;
use crate::topology::NodeStatus;

#[derive(clap::Args)]
pub struct Args {
    /// Print what /api/status returns
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

pub fn run(args: Args, config: &Path) -> anyhow::Result<()> {
    let admin = AdminClient::find(&args.admin, config)?;
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{:#}", admin.status::<serde_json::Value>()?)?;
    } else {
        print(&mut out, &admin.status()?)?;
    }
    Ok(())
}

pub fn print(out: &mut impl Write, status: &Status) -> io::Result<()> {
    summary(out, status)?;
    nodes(out, &status.topology.nodes)?;
    if status.problems.is_empty() {
        return writeln!(out, "\nNo problems.");
    }
    writeln!(out, "\nPROBLEMS")?;
    status
        .problems
        .iter()
        .try_for_each(|problem| writeln!(out, "- {problem}"))
}

fn summary(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let Status {
        version,
        mode,
        local_dc,
        clients,
        config,
        topology,
        ..
    } = status;
    let state = status
        .unready
        .as_ref()
        .map_or("ready".into(), |reason| format!("NOT READY: {reason}"));
    let uptime = seconds(status.uptime_seconds as f64);
    writeln!(
        out,
        "Twinspan {version}, {mode}, in DC {local_dc}, up {uptime}, {state}"
    )?;
    let writes = match (&topology.write_dc, topology.writable) {
        (_, false) => "are REFUSED".into(),
        (Some(dc), true) if topology.fallback => format!("go to DC {dc}, as a fallback"),
        (Some(dc), true) => format!("go to DC {dc}"),
        (None, true) => "go to each shard's master".into(),
    };
    writeln!(out, "Writes   {writes}")?;
    let listen: Vec<String> = config.listen.iter().map(ToString::to_string).collect();
    writeln!(
        out,
        "Clients  {} connected, {} blocked, on {}",
        clients.connected,
        clients.blocked,
        listen.join(", ")
    )?;
    writeln!(
        out,
        "Config   {}, generation {} since {}",
        config.file.display(),
        config.generation,
        config.loaded_at
    )
}

fn nodes(out: &mut impl Write, nodes: &[NodeStatus]) -> io::Result<()> {
    let mut table = Table::new([
        "DC",
        "NODE",
        "ROLE",
        "STATE",
        "TAKES",
        "LAG",
        "ROUND TRIP",
        "NOTE",
    ]);
    let sharded = nodes.iter().any(|node| node.shard > Some(0));
    for node in nodes {
        let role = match node.shard.filter(|_| sharded) {
            Some(shard) => format!("{} of shard {shard}", node.role),
            None => node.role.to_string(),
        };
        let takes = match (node.takes_writes, node.serves_reads) {
            (true, true) => "writes, reads",
            (true, false) => "writes",
            (false, true) => "reads",
            (false, false) => "-",
        };
        table.row([
            &node.dc,
            &node.address,
            &role,
            &if node.up { "up" } else { "DOWN" },
            &takes,
            &seconds(node.lag_seconds),
            &seconds(node.round_trip_seconds),
            &node.note.as_deref().unwrap_or(""),
        ]);
    }
    write!(out, "{table}")
}
