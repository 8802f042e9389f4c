//! What a seed stands for.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use crate::support::Proxy;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Split,
    DualWrite,
    /// `dual-write` with a `primary_dc`.
    Standby,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Nodes,
    Sentinel,
    Cluster,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// These four strike the links into a DC.
    Cut,
    Delay,
    LostReplies,
    /// Requests are held back, and arrive after the proxy has moved on to another connection.
    LateRequests,
    DroppedConnections,
    /// A master stands still past the proxies' patience, and then runs what it was sent.
    PauseServer,
    KillProxy,
    PauseProxy,
    FullDisk,
    Reload,
    OutOfMemory,
    /// `kill -9`, keeping the data.
    RestartServer,
    /// `kill -9` of a master, whose replica takes over.
    Failover,
    Reshard,
    Switchover,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub trouble: Trouble,
    pub dc: usize,
    /// Chooses among the DC's proxies, servers or keys.
    pub pick: usize,
}

/// After a calm, one or two faults at once.
#[derive(Debug)]
pub struct Episode {
    pub calm: Duration,
    pub faults: Vec<Fault>,
    pub length: Duration,
}

pub struct Plan {
    pub seed: u64,
    pub mode: Mode,
    pub capture: &'static str,
    /// One for each DC. In `split` they are the same.
    pub kinds: Vec<Kind>,
    pub proxies_per_dc: usize,
    pub soak: Option<Duration>,
}

impl Plan {
    pub fn new(seed: u64, soak: Option<Duration>) -> Self {
        use {Kind::*, Mode::*};
        let mut rng = Rng::with_seed(seed);
        let (mode, capture) = [
            (DualWrite, "proxy"),
            (DualWrite, "replication"),
            (Split, "proxy"),
            (DualWrite, "proxy"),
            (DualWrite, "replication"),
            (Standby, ["proxy", "replication"][rng.usize(..2)]),
        ][seed as usize % 6];
        let dcs = rng.usize(2..=3);
        let mut kind = || [Nodes, Nodes, Sentinel, Cluster][rng.usize(..4)];
        let kinds = match (mode, seed % 6) {
            (_, 0 | 1) => vec![Nodes; dcs],
            (Split, _) => match kind() {
                Nodes => vec![Nodes; dcs],
                // On one host, `networks` cannot tell the DCs of discovered servers apart.
                discovered => vec![discovered],
            },
            _ => (0..dcs).map(|_| kind()).collect(),
        };
        Self {
            seed,
            mode,
            capture,
            kinds,
            proxies_per_dc: rng.usize(1..=2),
            soak,
        }
    }

    pub fn has_links_into(&self, dc: usize) -> bool {
        self.kinds[dc] == Kind::Nodes || (self.mode != Mode::Split && Proxy::CAN_PRELOAD)
    }

    pub fn episodes(&self) -> impl Iterator<Item = Episode> {
        let mut rng = Rng::with_seed(!self.seed);
        let episode = move || {
            let mut faults = vec![self.fault(&mut rng)];
            let second = self.fault(&mut rng);
            if rng.bool() && can_overlap(faults[0].trouble, second.trouble) {
                faults.push(second);
            }
            Episode {
                calm: Duration::from_millis(rng.u64(50..300)),
                faults,
                length: Duration::from_millis(rng.u64(50..900)),
            }
        };
        let count = if self.soak.is_some() { usize::MAX } else { 5 };
        std::iter::repeat_with(episode).take(count)
    }

    fn fault(&self, rng: &mut Rng) -> Fault {
        use Trouble::*;
        let dc = rng.usize(..self.kinds.len());
        let mut troubles = vec![
            DroppedConnections,
            PauseServer,
            PauseProxy,
            Reload,
            OutOfMemory,
        ];
        if self.has_links_into(dc) {
            troubles.extend([Cut, Delay, LostReplies, LateRequests, LateRequests]);
        }
        troubles.extend(match self.kinds[dc] {
            Kind::Nodes => &[RestartServer][..],
            Kind::Sentinel => &[Failover, Failover],
            Kind::Cluster => &[Failover, Reshard, Reshard, RestartServer],
        });
        // A soak looks for leaks, which a restart would hide.
        if self.soak.is_none() {
            troubles.extend([KillProxy, KillProxy]);
        }
        if self.mode != Mode::Split && cfg!(target_os = "linux") {
            troubles.push(FullDisk);
        }
        if self.mode == Mode::Standby || self.mode == Mode::Split && self.kinds.len() > 1 {
            troubles.extend([Switchover, Switchover]);
        }
        Fault {
            trouble: troubles[rng.usize(..troubles.len())],
            dc,
            pick: rng.usize(..1000),
        }
    }
}

/// The harness needs the servers for one fault at a time, and everything for a switchover.
fn can_overlap(first: Trouble, second: Trouble) -> bool {
    use Trouble::*;
    let part = |trouble| match trouble {
        Cut | Delay | LostReplies | LateRequests => Some("links"),
        KillProxy | PauseProxy | FullDisk | Reload => Some("proxies"),
        DroppedConnections | PauseServer | OutOfMemory | RestartServer | Failover | Reshard => {
            Some("servers")
        }
        Switchover => None,
    };
    (part(first).zip(part(second))).is_some_and(|(first, second)| first != second)
}

pub fn dc_name(dc: usize) -> &'static str {
    ["a", "b", "c"][dc]
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "seed {}: {:?} on {:?}",
            self.seed, self.mode, self.kinds
        )?;
        if self.mode != Mode::Split {
            write!(out, ", capture: {}", self.capture)?;
        }
        write!(out, ", proxies per DC: {};", self.proxies_per_dc)?;
        for episode in self.episodes().take(5) {
            let name = |fault: &Fault| format!("{:?}({})", fault.trouble, dc_name(fault.dc));
            let names: Vec<_> = episode.faults.iter().map(name).collect();
            write!(out, " {}", names.join("+"))?;
        }
        Ok(())
    }
}
