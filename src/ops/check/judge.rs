//! From what the servers said to findings.

use super::survey::{Facts, Obstacle, Server};
use super::{Finding, Severity};
use crate::backend::Error;
use crate::config::{Mode, Settings};

/// A longer list of missing permissions is cut short.
const MOST_NAMED: usize = 12;

pub fn servers(settings: &Settings, servers: &[Server]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (index, server) in servers.iter().enumerate() {
        let mut verdicts = match &server.facts {
            Err(obstacle) => vec![(Severity::Error, explain(obstacle))],
            Ok(facts) => faults(settings, server, facts, &servers[..index]),
        };
        if let (true, Ok(facts)) = (verdicts.is_empty(), &server.facts) {
            verdicts.push((Severity::Ok, describe(server, facts)));
        }
        let subject = format!("DC {}, {}", server.dc, server.address);
        findings.extend(
            verdicts
                .into_iter()
                .map(|(severity, message)| Finding::new(severity, &subject, message)),
        );
    }
    findings
}

fn describe(server: &Server, facts: &Facts) -> String {
    let role = match facts.field("role") {
        _ if server.is_sentinel => "sentinel",
        "slave" => "replica",
        role => role,
    };
    match facts.field("valkey_version") {
        "" => format!("{role}, Redis {}", facts.field("redis_version")),
        version => format!("{role}, Valkey {version}"),
    }
}

fn explain(obstacle: &Obstacle) -> String {
    let error = match obstacle {
        Obstacle::OwnListener => {
            return "this is the proxy itself (`listen`); give Redis's address".into();
        }
        Obstacle::Failed(error) => error,
    };
    match (error.code(), error) {
        (Some(b"WRONGPASS"), _) => "wrong password; check `username` and `password`".into(),
        (Some(b"NOAUTH"), _) => "it asks for a password; add `password` or `password_file`".into(),
        (Some(b"NOPERM"), _) => "the proxy's login lacks permission for: info".into(),
        (Some(_), _) if error.to_string().contains("without any password") => {
            "it has no password; remove `password`, or set one on the server".into()
        }
        (Some(_), _) => format!("it refuses the proxy: {error}"),
        (None, Error::Malformed(_)) => {
            "it does not speak Redis's protocol; check the port and `tls`".into()
        }
        (None, Error::Io(cause)) if cause.kind() == std::io::ErrorKind::ConnectionRefused => {
            format!("unreachable: {error}; check the address, and that the server runs")
        }
        (None, _) => format!("unreachable: {error}; check the address, the network and `tls`"),
    }
}

fn faults(
    settings: &Settings,
    server: &Server,
    facts: &Facts,
    earlier: &[Server],
) -> Vec<(Severity, String)> {
    if facts.info.lines().any(|line| line.starts_with("twinspan_")) {
        return vec![(
            Severity::Error,
            "this is a Twinspan proxy; give Redis's own address".into(),
        )];
    }
    if server.is_sentinel {
        return Vec::new();
    }
    let dual_write = settings.mode == Mode::DualWrite;
    let errors = [
        missing_permissions(facts),
        earlier
            .iter()
            .find_map(|other| overlap(server, facts, other, dual_write)),
    ];
    let errors = errors
        .into_iter()
        .flatten()
        .map(|message| (Severity::Error, message));
    errors
        .chain(eviction(facts).filter(|_| dual_write))
        .collect()
}

fn missing_permissions(facts: &Facts) -> Option<String> {
    let named = &facts.forbidden[..facts.forbidden.len().min(MOST_NAMED)];
    let more = match facts.forbidden.len() - named.len() {
        0 => String::new(),
        more => format!(" and {more} more"),
    };
    (!named.is_empty()).then(|| {
        format!(
            "the proxy's login lacks permission for: {}{more}",
            named.join(", ")
        )
    })
}

fn overlap(server: &Server, facts: &Facts, other: &Server, dual_write: bool) -> Option<String> {
    let theirs = other.facts.as_ref().ok()?;
    let same = |field| !facts.field(field).is_empty() && facts.field(field) == theirs.field(field);
    let Server { dc, address, .. } = other;
    if same("run_id") && *dc != server.dc {
        Some(format!(
            "this is the same server as {address} in DC {dc}; a server belongs to one DC"
        ))
    } else if dual_write && same("master_replid") && *dc != server.dc {
        Some(format!(
            "Redis replicates between this server and {address} in DC {dc}; dual-write needs independent DCs, or use `mode: split`"
        ))
    } else {
        None
    }
}

fn eviction(facts: &Facts) -> Option<(Severity, String)> {
    let policy = facts.field("maxmemory_policy");
    let harm = match policy.split('-').next()? {
        "allkeys" => "evict the checkpoints that keep writes from being lost or doubled",
        "volatile" => "evict different keys in each DC",
        _ => return None,
    };
    let limited = facts.field("maxmemory") != "0";
    let severity = if limited && policy.starts_with("allkeys") {
        Severity::Error
    } else {
        Severity::Warning
    };
    let when = if limited {
        ""
    } else {
        " once maxmemory is set"
    };
    Some((
        severity,
        format!("maxmemory-policy {policy} can {harm}{when}; use noeviction"),
    ))
}
