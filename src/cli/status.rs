//! `twinspan status`.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use super::admin_client::{AdminArgs, AdminClient};
use super::table::{Table, bytes, seconds};
use crate::ops::Status;
use crate::replicate::ReplicationStatus;
use crate::replicate::reconcile::ReconcileStatus;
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

fn print(out: &mut impl Write, status: &Status) -> io::Result<()> {
    summary(out, status)?;
    nodes(out, &status.topology.nodes)?;
    if let Some(replication) = &status.replication {
        links(out, replication)?;
        convergence(out, &replication.reconcile)?;
    }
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
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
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

fn links(out: &mut impl Write, replication: &ReplicationStatus) -> io::Result<()> {
    let ReplicationStatus {
        source,
        journal,
        links,
        capture,
        ..
    } = replication;
    let mut table = Table::new([
        "LINK TO",
        "STATE",
        "BACKLOG",
        "RECORDS",
        "OLDEST",
        "LAG",
        "DELIVERED",
    ]);
    for link in links {
        table.row([
            &link.dc,
            &if link.up { "up" } else { "DOWN" },
            &bytes(link.backlog_bytes),
            &link.backlog_records,
            &seconds(link.oldest_age_seconds),
            &seconds(link.lag_seconds),
            &link.totals.delivered_records,
        ]);
    }
    let mut streams = Table::new(["STREAM OF", "CAPTURED BY", "BEHIND"]);
    for stream in &capture.streams {
        let by = if stream.capturing {
            "this proxy"
        } else {
            "another proxy"
        };
        streams.row([&stream.master, &by, &bytes(stream.behind_bytes)]);
    }
    let (size, most) = (bytes(journal.size_bytes), bytes(journal.max_size_bytes));
    writeln!(
        out,
        "{table}{streams}\nJournal  {source} in {}, {size} of {most}",
        journal.dir.display()
    )
}

fn convergence(out: &mut impl Write, reconcile: &ReconcileStatus) -> io::Result<()> {
    let ReconcileStatus {
        suspects,
        unresolved,
        totals,
        ..
    } = reconcile;
    let scanning = if reconcile.scanning {
        "; comparing all keys"
    } else {
        ""
    };
    writeln!(
        out,
        "Keys     suspects {suspects}, repaired {}, conflicts {}, unresolved {unresolved}{scanning}",
        totals.repaired, totals.conflicts
    )?;
    let mut table = Table::new(["PROXY", "DC", "HOST", "LAST SEEN"]);
    for source in &reconcile.sources {
        let silent = if source.silent { ", SILENT" } else { "" };
        let seen = format!(
            "{} ago{silent}",
            seconds(source.last_seen_ms_ago as f64 / 1000.0)
        );
        table.row([&source.id, &source.dc, &source.host, &seen]);
    }
    write!(out, "{table}")
}
