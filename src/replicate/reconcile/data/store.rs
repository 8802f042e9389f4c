//! One DC's primaries, as one place to send commands to.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures_util::future::try_join_all;

use crate::backend::{self, Connection, Patience, Profile};
use crate::config::Settings;
use crate::replicate::reconcile::error::{Error, Result};
use crate::resp::{OwnedReply, Replies, Reply, Requests, key_slot};
use crate::topology::{Deployment, Node, Redirect, Topology};

/// How often one command may be redirected.
const REDIRECTS: usize = 3;

/// Commands, each with the way to its shard.
#[derive(Default)]
pub struct Plan {
    requests: Requests,
    routes: Vec<Route>,
}

#[derive(Clone, Copy)]
enum Route {
    /// By the key at this argument. Such a command stands alone, and follows redirects.
    Key(usize),
    /// To whoever serves the slot. A redirect is left among the replies.
    Slot(u16),
}

impl Plan {
    /// One `command` for each key.
    pub fn for_each(command: &str, keys: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let mut plan = Self::default();
        for key in keys {
            plan.push(&[command.as_bytes(), key.as_ref()]);
        }
        plan
    }

    /// Adds a command whose first argument is its key.
    pub fn push<A: AsRef<[u8]>>(&mut self, args: &[A]) {
        self.push_keyed(1, args);
    }

    pub fn push_keyed<A: AsRef<[u8]>>(&mut self, key_at: usize, args: &[A]) {
        self.requests.push_args(args);
        self.routes.push(Route::Key(key_at));
    }

    /// Adds commands that must stay together, such as a transaction.
    pub fn push_together(&mut self, slot: u16, requests: &Requests) {
        self.requests.extend_from(requests, 0..requests.len());
        self.routes.resize(self.requests.len(), Route::Slot(slot));
    }

    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    pub fn into_requests(self) -> Requests {
        self.requests
    }

    fn slot(&self, index: usize) -> u16 {
        match self.routes[index] {
            Route::Key(at) => key_slot(self.requests.get(index).arg(at)),
            Route::Slot(slot) => slot,
        }
    }
}

/// A connection that is taken out of its [`Store`] while in use, so that one whose call failed or
/// was cancelled is never used again.
pub struct Lane {
    node: Arc<Node>,
    db: u32,
    connection: Connection,
}

pub struct Store {
    pub dc: String,
    /// The bytes of values to have in memory at a time. A larger key goes in pieces.
    pub batch_bytes: u64,
    /// Whether it has refused another server's `DUMP`.
    pub refuses_dumps: bool,
    topology: Arc<Topology>,
    patience: Patience,
    idle: HashMap<(u32, u32), Vec<Lane>>,
    field_deadlines: Option<bool>,
}

impl Store {
    pub fn new(topology: Arc<Topology>, settings: &Settings, dc: &str) -> Self {
        Self {
            dc: dc.to_owned(),
            batch_bytes: (settings.dual_write.reconcile.memory as u64 / 32).max(16 << 10),
            refuses_dumps: false,
            topology,
            patience: Patience::of(settings),
            idle: HashMap::new(),
            field_deadlines: None,
        }
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn deployment(&self) -> Result<Arc<Deployment>> {
        let deployment = self.topology.routes().deployments.get(&self.dc).cloned();
        deployment.ok_or_else(|| Error::Usage(format!("there is no DC {}", self.dc)))
    }

    /// Runs one command on database 0, whose first argument is its key.
    pub async fn call(&mut self, args: &[&[u8]]) -> Result<OwnedReply> {
        let mut plan = Plan::default();
        plan.push(args);
        self.last_reply(&plan).await
    }

    pub async fn eval(
        &mut self,
        script: &str,
        keys: &[&str],
        args: &[&[u8]],
    ) -> Result<OwnedReply> {
        let count = keys.len().to_string();
        let mut command: Vec<&[u8]> = vec![b"EVAL", script.as_bytes(), count.as_bytes()];
        command.extend(keys.iter().map(|key| key.as_bytes()));
        command.extend(args);
        let mut plan = Plan::default();
        plan.push_keyed(3, &command);
        self.last_reply(&plan).await
    }

    async fn last_reply(&mut self, plan: &Plan) -> Result<OwnedReply> {
        let replies = self.run_checked(0, plan).await?;
        Ok(replies.last().unwrap_or(Reply::new(b"")).to_owned())
    }

    /// Runs one command on database `db` of one server.
    pub async fn call_node(
        &mut self,
        node: &Arc<Node>,
        db: u32,
        args: &[&[u8]],
    ) -> Result<OwnedReply> {
        let replies = self.run_on(node, db, &Requests::of(args)).await?;
        Ok(self
            .check(replies.last().unwrap_or(Reply::new(b"")))?
            .to_owned())
    }

    /// As [`Self::run`], but an error reply is an error.
    pub async fn run_checked(&mut self, db: u32, plan: &Plan) -> Result<Replies> {
        let replies = self.run(db, plan).await?;
        for reply in replies.iter() {
            self.check(reply)?;
        }
        Ok(replies)
    }

    pub fn check<'a>(&self, reply: Reply<'a>) -> Result<Reply<'a>> {
        match reply.is_error() {
            true => Err(Error::refused(&self.dc, reply)),
            false => Ok(reply),
        }
    }

    /// One reply for each command, in order. Shards work side by side.
    pub async fn run(&mut self, db: u32, plan: &Plan) -> Result<Replies> {
        if plan.is_empty() {
            return Ok(Replies::new());
        }
        let deployment = self.deployment()?;
        if !deployment.is_cluster {
            let primary = deployment.shard_of(0).primary.clone()?;
            return self.run_on(&primary, db, &plan.requests).await;
        }
        let mut shares = BTreeMap::<usize, Requests>::new();
        let mut places = Vec::with_capacity(plan.len());
        for (index, request) in plan.requests.iter().enumerate() {
            let shard = deployment.shard_index(plan.slot(index));
            let share = shares.entry(shard).or_default();
            places.push((shard, share.len()));
            share.push(request);
        }
        let mut lanes = Vec::new();
        for &shard in shares.keys() {
            let primary = deployment.shards[shard].primary.clone()?;
            lanes.push(self.lane(&primary, db).await?);
        }
        let mut calls = Vec::new();
        for (lane, share) in lanes.iter_mut().zip(shares.values()) {
            calls.push(self.exchange(lane, share));
        }
        let answers = try_join_all(calls).await?;
        let answers: BTreeMap<usize, Replies> = shares.into_keys().zip(answers).collect();
        for lane in lanes {
            self.release(lane);
        }

        let mut replies = Replies::new();
        for (index, (shard, place)) in places.into_iter().enumerate() {
            let reply = answers[&shard].get(place).unwrap_or(Reply::new(b""));
            if reply.is_error() {
                let from = deployment.shards[shard].primary.clone()?;
                replies.push(self.follow(db, plan, index, reply, from).await?.view());
            } else {
                replies.push(reply);
            }
        }
        Ok(replies)
    }

    async fn follow(
        &mut self,
        db: u32,
        plan: &Plan,
        index: usize,
        reply: Reply<'_>,
        mut from: Arc<Node>,
    ) -> Result<OwnedReply> {
        let mut reply = reply.to_owned();
        for _ in 0..REDIRECTS {
            let Some(redirect) = reply.view().error().and_then(Redirect::parse) else {
                break;
            };
            let target = self.topology.redirected(&redirect, &from);
            let (Route::Key(_), Some(node)) = (plan.routes[index], target) else {
                break;
            };
            let mut again = Requests::new();
            if !redirect.is_lasting {
                again.push_args(&["ASKING"]);
            }
            again.push(plan.requests.get(index));
            if let Some(answer) = self.run_on(&node, db, &again).await?.last() {
                reply = answer.to_owned();
            }
            from = node;
        }
        Ok(reply)
    }

    async fn run_on(&mut self, node: &Arc<Node>, db: u32, requests: &Requests) -> Result<Replies> {
        let mut lane = self.lane(node, db).await?;
        let replies = self.exchange(&mut lane, requests).await?;
        self.release(lane);
        Ok(replies)
    }

    /// A connection for the caller alone. Hand it back with [`Self::release`].
    pub async fn lane(&mut self, node: &Arc<Node>, db: u32) -> Result<Lane> {
        if let Some(lane) = self.idle.get_mut(&(node.id, db)).and_then(Vec::pop) {
            return Ok(lane);
        }
        // A new connection may lead to another release of the server.
        self.field_deadlines = None;
        self.idle
            .retain(|_, lanes| lanes.iter().any(|lane| !lane.node.is_retired()));
        let profile = Profile::of(node.login.clone());
        let opened = Connection::open(&node.endpoint, &profile, self.patience).await;
        let mut connection = opened.map_err(|error| self.failure(node, error))?;
        if db != 0 {
            match connection.call(&["SELECT", &db.to_string()]).await {
                Ok(_) => {}
                Err(error) if error.code() == Some(b"ERR") => {
                    let dc = self.dc.clone();
                    return Err(Error::NoDatabase { dc, db });
                }
                Err(error) => return Err(self.failure(node, error)),
            }
        }
        let node = node.clone();
        Ok(Lane {
            node,
            db,
            connection,
        })
    }

    pub fn release(&mut self, lane: Lane) {
        self.idle
            .entry((lane.node.id, lane.db))
            .or_default()
            .push(lane);
    }

    /// Closes all but one connection to each server and database.
    pub fn shrink(&mut self) {
        self.idle.values_mut().for_each(|lanes| lanes.truncate(1));
    }

    pub async fn exchange(&self, lane: &mut Lane, requests: &Requests) -> Result<Replies> {
        let replies = lane.connection.pipeline(requests).await;
        replies.map_err(|error| self.failure(&lane.node, error))
    }

    fn failure(&self, node: &Node, error: backend::Error) -> Error {
        self.topology.suspect(node);
        let node = node.to_string();
        Error::Server { node, error }
    }

    /// Whether the fields of a hash can have deadlines here.
    pub async fn has_field_deadlines(&mut self) -> Result<bool> {
        if let Some(known) = self.field_deadlines {
            return Ok(known);
        }
        let primary = self.deployment()?.shard_of(0).primary.clone()?;
        let question: [&[u8]; 3] = [b"COMMAND", b"INFO", b"HPEXPIRETIME"];
        let info = self.call_node(&primary, 0, &question).await?;
        let known = info.view().item(0).is_some_and(Reply::is_aggregate);
        Ok(*self.field_deadlines.insert(known))
    }
}
