//! `/metrics`. Labels come from the server's command table and the topology, never from clients.

use std::time::Duration;

use super::exposition::Exposition;
use crate::metrics::{ClientCounts, Metrics};
use crate::ops::Status;
use crate::replicate::reconcile::ReconcileStatus;
use crate::replicate::{LinkStatus, ReplicationStatus};
use crate::topology::{self, NodeStatus, Role};

const BUCKET_MICROS: [u64; 14] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 5_000_000,
];

pub fn render(status: &Status, metrics: &Metrics) -> String {
    let mut out = Exposition::default();
    process(&mut out, status);
    requests(&mut out, metrics);
    clients(&mut out, &status.clients);
    nodes(&mut out, &status.topology);
    if let Some(replication) = &status.replication {
        journal(&mut out, replication);
        links(&mut out, &replication.links);
        convergence(&mut out, &replication.reconcile);
    }
    out.finish()
}

fn process(out: &mut Exposition, status: &Status) {
    let mode = status.mode.to_string();
    out.gauge("info", "Always 1.").series(
        &[
            ("version", &status.version),
            ("mode", &mode),
            ("local_dc", &status.local_dc),
        ],
        1,
    );
    out.gauge("uptime_seconds", "Time since the start.")
        .value(status.uptime_seconds);
    out.gauge("ready", "Whether /readyz succeeds.")
        .value(u8::from(status.ready));
    out.gauge("problems", "Problems that the status lists.")
        .value(status.problems.len());
    let config = &status.config;
    out.gauge("config_generation", "Configurations put into force.")
        .value(config.generation);
    out.gauge("config_refused", "Whether the file was refused.")
        .value(u8::from(config.error.is_some()));
    out.gauge(
        "config_restart_needed",
        "Whether a changed key awaits a restart.",
    )
    .value(u8::from(!config.needs_restart.is_empty()));
    out.counter("config_failed_reloads_total", "Reloads that were refused.")
        .value(config.failed_reloads);
}

fn requests(out: &mut Exposition, metrics: &Metrics) {
    let totals = metrics.requests();
    let named: Vec<_> = totals
        .iter()
        .map(|((command, route), series)| (command.name(), route.name(), series))
        .collect();
    let each = || {
        named.iter().map(|(command, route, series)| {
            ([("command", command.as_str()), ("route", *route)], *series)
        })
    };

    let mut family = out.counter("requests_total", "Commands answered.");
    each().for_each(|(labels, series)| family.series(&labels, series.requests()));
    let mut family = out.counter("request_errors_total", "Commands answered with an error.");
    each().for_each(|(labels, series)| family.series(&labels, series.errors));
    let mut family = out.histogram(
        "request_duration_seconds",
        "Time from a command to its reply.",
    );
    for (labels @ [command, route], series) in each() {
        for bound in BUCKET_MICROS.map(Duration::from_micros) {
            let le = bound.as_secs_f64().to_string();
            family.part(
                "_bucket",
                &[command, route, ("le", &le)],
                series.within(bound),
            );
        }
        family.part(
            "_bucket",
            &[command, route, ("le", "+Inf")],
            series.requests(),
        );
        family.part("_sum", &labels, series.total_time().as_secs_f64());
        family.part("_count", &labels, series.requests());
    }
}

fn clients(out: &mut Exposition, clients: &ClientCounts) {
    out.gauge("clients_connected", "Open client connections.")
        .value(clients.connected);
    out.gauge("clients_blocked", "Clients in a blocking command.")
        .value(clients.blocked);
    out.counter("clients_accepted_total", "Clients let in.")
        .value(clients.accepted);
    out.counter("clients_rejected_total", "Clients turned away.")
        .value(clients.rejected);
    out.counter(
        "clients_dropped_total",
        "Clients disconnected for passing a limit.",
    )
    .value(clients.dropped);
}

fn nodes(out: &mut Exposition, topology: &topology::Status) {
    out.gauge("writable", "Whether every shard takes writes.")
        .value(u8::from(topology.writable));
    out.gauge(
        "fallback",
        "Whether writes go to another DC because theirs is down.",
    )
    .value(u8::from(topology.fallback));
    let mut per_node = |name, help, value: fn(&NodeStatus) -> Option<f64>| {
        let mut family = out.gauge(name, help);
        for node in &topology.nodes {
            if let Some(value) = value(node) {
                family.series(
                    &[("dc", &node.dc), ("node", &node.address.to_string())],
                    value,
                );
            }
        }
    };
    per_node("node_up", "Whether the server answers.", |node| {
        Some(node.up.into())
    });
    per_node(
        "node_master",
        "Whether it says that it is a master.",
        |node| Some((node.role == Role::Master).into()),
    );
    per_node(
        "node_serves_reads",
        "Whether the read policy picks it.",
        |node| Some(node.serves_reads.into()),
    );
    per_node(
        "node_round_trip_seconds",
        "Time that a probe takes.",
        |node| node.round_trip_seconds,
    );
    per_node(
        "replica_lag_seconds",
        "How far a replica is behind its master.",
        |node| node.lag_seconds,
    );
}

fn journal(out: &mut Exposition, replication: &ReplicationStatus) {
    let ReplicationStatus {
        journal, capture, ..
    } = replication;
    out.gauge("journal_bytes", "Size of the journal on disk.")
        .value(journal.size_bytes);
    out.gauge("journal_max_bytes", "The journal's max_size.")
        .value(journal.max_size_bytes);
    out.gauge("journal_refusing", "Whether the journal refuses writes.")
        .value(u8::from(journal.refusing));
    out.counter(
        "capture_refused_writes_total",
        "Writes refused before they ran.",
    )
    .value(capture.refused_writes);
    out.counter(
        "capture_unknown_outcomes_total",
        "Writes whose reply was not seen.",
    )
    .value(capture.unknown_outcomes);
    out.counter(
        "capture_restricted_scripts_total",
        "Scripts whose keys were copied.",
    )
    .value(capture.restricted_scripts);
    out.counter(
        "capture_unlisted_writes_total",
        "Writes with no rule for their effect.",
    )
    .value(capture.unlisted_writes);
    out.counter("capture_gaps_total", "Times that writes were missed.")
        .value(capture.gaps);
    out.counter(
        "capture_unordered_moves_total",
        "Times that keys changed shards and their order was left to repair.",
    )
    .value(capture.unordered_moves);
    let mut family = out.gauge(
        "capture_behind_bytes",
        "Replication stream not yet in a journal.",
    );
    for stream in &capture.streams {
        family.series(
            &[("dc", &stream.dc), ("node", &stream.master)],
            stream.behind_bytes,
        );
    }
}

fn links(out: &mut Exposition, links: &[LinkStatus]) {
    let mut gauge = |name, help, value: fn(&LinkStatus) -> f64| {
        let mut family = out.gauge(name, help);
        links
            .iter()
            .for_each(|link| family.series(&[("dc", &link.dc)], value(link)));
    };
    gauge(
        "link_up",
        "Whether the DC takes this proxy's writes.",
        |link| link.up.into(),
    );
    gauge(
        "link_backlog_bytes",
        "Journal that the DC has yet to confirm.",
        |link| link.backlog_bytes as f64,
    );
    gauge(
        "link_backlog_records",
        "Writes that the DC has yet to confirm.",
        |link| link.backlog_records as f64,
    );
    gauge(
        "link_oldest_write_age_seconds",
        "Age of the oldest of them.",
        |link| link.oldest_age_seconds,
    );
    gauge(
        "link_lag_seconds",
        "Time from a local reply to the remote one.",
        |link| link.lag_seconds,
    );

    let mut counter = |name, help, value: fn(&LinkStatus) -> u64| {
        let mut family = out.counter(name, help);
        links
            .iter()
            .for_each(|link| family.series(&[("dc", &link.dc)], value(link)));
    };
    counter(
        "link_delivered_records_total",
        "Writes delivered.",
        |link| link.totals.delivered_records,
    );
    counter(
        "link_contradicted_records_total",
        "Writes with another reply there.",
        |link| link.totals.contradicted_records,
    );
    counter(
        "link_refused_records_total",
        "Writes that the DC cannot take.",
        |link| link.totals.refused_records,
    );
    counter(
        "link_stale_messages_total",
        "Published messages too old to deliver.",
        |link| link.totals.stale_messages,
    );
    counter(
        "link_rollbacks_total",
        "Returns to an earlier checkpoint.",
        |link| link.totals.rollbacks,
    );
    counter(
        "link_lost_checkpoints_total",
        "Checkpoints that the DC lost.",
        |link| link.totals.lost_checkpoints,
    );
    counter(
        "link_gaps_total",
        "Stretches of the journal never delivered.",
        |link| link.totals.gaps,
    );
}

fn convergence(out: &mut Exposition, reconcile: &ReconcileStatus) {
    let totals = &reconcile.totals;
    out.gauge("suspects", "Keys that wait to be compared.")
        .value(reconcile.suspects);
    out.gauge("unresolved_keys", "Keys that differ and await a decision.")
        .value(reconcile.unresolved);
    out.counter(
        "conflicts_total",
        "Keys written concurrently in several DCs.",
    )
    .value(totals.conflicts);
    out.counter("reconcile_checked_keys_total", "Keys compared.")
        .value(totals.checked);
    out.counter("reconcile_repaired_keys_total", "Keys repaired.")
        .value(totals.repaired);
    out.counter("reconcile_scans_total", "Comparisons of all keys.")
        .value(totals.scans);
}
