//! Decisions on virtual time: made-up answers go in, routes come out.

mod dual_write;
mod split;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::decision::{Decision, decide};
use super::markers::Markers;
use super::member::{Answer, Observation, ServerAnswer};
use super::report::{Identity, Link, Position, Replication, Upstream};
use super::state::{KnownCatalog, State};
use super::{Node, Shard, Tick};
use crate::command::Catalog;
use crate::config::{Address, Settings};

/// Nodes are known by their host name; the port is always 1.
struct World {
    state: State,
    decision: Decision,
    now: Instant,
    tick: Tick,
}

impl World {
    fn new(yaml: &str) -> World {
        let now = Instant::now();
        let mut state = State::new(Arc::new(Settings::from_yaml(yaml)), now);
        state.learn_catalog(KnownCatalog {
            catalog: Arc::new(Catalog::empty()),
            digest: 0,
            source: String::new(),
            fetched_at: now,
        });
        World {
            decision: decide(&mut state, 1, now),
            state,
            now,
            tick: 1,
        }
    }

    fn node(&self, host: &str) -> Arc<Node> {
        let mut nodes = self.state.members().map(|member| &member.node);
        let node = nodes.find(|node| *node.address() == Address::tcp(host, 1));
        node.expect("a known node").clone()
    }

    fn pass(&mut self, millis: u64) {
        self.now += Duration::from_millis(millis);
        self.decision = decide(&mut self.state, self.tick, self.now);
    }

    /// Returns the tick that the probe ended.
    fn hear(&mut self, host: &str, answer: impl Into<Answer>) -> Tick {
        let observation = Observation {
            asked_at: self.now,
            answered_at: self.now,
            tick: self.tick,
            answer: answer.into(),
        };
        self.state.observe(&self.node(host), observation);
        self.tick += 1;
        self.pass(1);
        self.tick - 1
    }

    /// The primary's host, or `wait: ...` or `fail: ...`.
    fn writes(&self) -> String {
        match &self.decision.routes.write.shards[0].primary {
            Ok(node) => host(node),
            Err(why) if why.wait => format!("wait: {why}"),
            Err(why) => format!("fail: {why}"),
        }
    }

    fn read_shard(&self) -> &Shard {
        &self.decision.routes.read.shards[0]
    }

    fn readers(&self) -> Vec<String> {
        self.read_shard().readers.iter().map(|n| host(n)).collect()
    }

    fn fallbacks(&self) -> Vec<String> {
        let nodes = self.read_shard().fallbacks.iter();
        nodes.map(|node| host(node)).collect()
    }

    fn caught_up(&self, host: &str) -> Tick {
        self.decision.standings[&self.node(host).id].caught_up
    }

    #[track_caller]
    fn assert_writes(&self, start: &str) {
        assert!(self.writes().starts_with(start), "{}", self.writes());
    }
}

fn host(node: &Node) -> String {
    node.address().to_string().replace(":1", "")
}

fn master(id: &str, offset: u64) -> ServerAnswer {
    ServerAnswer {
        identity: Identity::default(),
        replication: Replication {
            position: Position {
                id: id.into(),
                offset,
            },
            previous: Position::default(),
            upstream: None,
            handing_over: false,
        },
        round_trip: Some(Duration::from_micros(100)),
        markers: Some(Markers::default()),
        view: None,
        complaint: None,
    }
}

fn replica(id: &str, offset: u64, link: Link) -> ServerAnswer {
    let mut answer = master(id, offset);
    let address = Address::tcp("upstream", 1);
    answer.replication.upstream = Some(Upstream { address, link });
    answer
}

fn down() -> Answer {
    Answer::Unreachable("refused".into())
}

impl ServerAnswer {
    fn with(mut self, change: impl FnOnce(&mut Markers)) -> ServerAnswer {
        change(self.markers.get_or_insert_default());
        self
    }

    fn in_epoch(self, number: u64, dc: &str) -> ServerAnswer {
        let dc = dc.into();
        self.with(|markers| markers.epoch = Some(super::markers::Epoch { number, dc }))
    }
}

impl From<ServerAnswer> for Answer {
    fn from(answer: ServerAnswer) -> Answer {
        Answer::Server(Box::new(answer))
    }
}
