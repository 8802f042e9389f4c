//! A probe's connection: the commands that it sends, and what it makes of the replies.

use std::time::Instant;

use super::Node;
use super::cluster::View;
use super::markers::Markers;
use super::member::{Answer, ServerAnswer};
use super::orders::Orders;
use super::report::{Identity, Info, Link, Replication};
use super::sentinel::Opinion;
use super::state::KnownCatalog;
use crate::backend::{Error, Receiver, Sender};
use crate::command::Catalog;
use crate::config::Address;
use crate::resp::{OwnedReply, Replies, Reply, Requests};

pub struct Inquiry {
    sender: Sender,
    receiver: Receiver,
    identity: Option<Identity>,
    name: String,
}

impl Inquiry {
    /// Asks over the connection in `slot`, opening one if there is none. After an error the
    /// connection must be dropped.
    pub async fn ask(
        slot: &mut Option<Inquiry>,
        node: &Node,
        orders: &Orders,
    ) -> Result<(Answer, Option<KnownCatalog>), Error> {
        let inquiry = match slot {
            Some(inquiry) => inquiry,
            None => {
                let (sender, receiver) = node.connect(orders.patience).await?.split();
                slot.insert(Inquiry {
                    sender,
                    receiver,
                    identity: None,
                    name: String::new(),
                })
            }
        };
        match &orders.master_name {
            Some(name) => Ok((inquiry.ask_sentinel(name, orders).await?, None)),
            None => inquiry.ask_server(node, orders).await,
        }
    }

    /// Returns when the node hangs up. Safe to cancel.
    pub async fn closed(slot: &mut Option<Inquiry>) {
        match slot {
            Some(inquiry) => drop(inquiry.receiver.listen().await),
            None => std::future::pending().await,
        }
    }

    async fn exchange(&mut self, requests: &Requests) -> Result<Replies, Error> {
        self.sender.send(requests.bytes()).await?;
        self.receiver.receive_many(requests.len()).await
    }

    async fn ask_sentinel(&mut self, name: &str, orders: &Orders) -> Result<Answer, Error> {
        let replies = self.exchange(&Opinion::request(name)).await?;
        for reply in replies.iter() {
            checked(Some(reply))?;
        }
        let mut opinion = Opinion::parse(&replies).ok_or_else(|| unfit("it is not a sentinel"))?;
        for server in &mut opinion.servers {
            if let (None, Address::Tcp { host, port }) = (server.ip, &server.address) {
                let lookup = tokio::net::lookup_host((host.as_str(), *port));
                if let Ok(Ok(found)) = tokio::time::timeout(orders.patience.connect, lookup).await {
                    server.ip = found.map(|address| address.ip()).min();
                }
            }
        }
        Ok(Answer::Sentinel(opinion))
    }

    async fn ask_server(
        &mut self,
        node: &Node,
        orders: &Orders,
    ) -> Result<(Answer, Option<KnownCatalog>), Error> {
        let mut requests = orders.repairs.clone();
        let mut add = |wanted: bool, args: &[&str]| {
            wanted.then(|| {
                requests.push_args(args);
                requests.len() - 1
            })
        };
        add(
            self.name != orders.name,
            &["CLIENT", "SETNAME", &orders.name],
        );
        let is_new = self.identity.is_none();
        let identity = add(is_new, &["INFO", "server"]);
        let replication = add(true, &["INFO", "replication"]);
        // Unlike `INFO`, either of these is refused by a server that cannot serve reads.
        let home = orders.markers_for.as_deref();
        let sample = match home.map(Markers::request) {
            Some(request) => add(true, &request.each_ref().map(String::as_str)),
            None => add(true, &["PING"]),
        };
        let view = add(
            orders.view || (is_new && node.is_cluster),
            &["CLUSTER", "NODES"],
        );
        let commands = add(orders.catalog, &["COMMAND"]);

        let sent_at = Instant::now();
        let replies = self.exchange(&requests).await?;
        let round_trip = commands.is_none().then(|| sent_at.elapsed());
        let reply = |index: Option<usize>| replies.get(index?);
        self.name.clone_from(&orders.name);

        let identity = match &self.identity {
            Some(known) => known.clone(),
            None => Identity::parse(Info(text(reply(identity))?)),
        };
        check_mode(&identity, node)?;
        self.identity = Some(identity.clone());
        let mut replication = Replication::parse(Info(text(reply(replication))?))
            .ok_or_else(|| unfit("its INFO tells no role"))?;

        let mut complaint = None;
        let mut markers = None;
        match checked(reply(sample)) {
            Ok(sample) => markers = home.and_then(|home| Markers::parse(sample, home)),
            Err(error) => match (error.code(), &mut replication.upstream) {
                (Some(b"LOADING" | b"BUSY"), _) => return Err(error),
                (Some(b"MASTERDOWN"), Some(upstream)) => upstream.link = Link::DownAndEmpty,
                (Some(b"MOVED"), _) => {}
                _ => complaint = Some(format!("refuses the probe: {error}")),
            },
        }
        let catalog = reply(commands).and_then(|reply| {
            let catalog = Catalog::from_reply(reply);
            if catalog.is_none() {
                complaint = Some(format!("does not answer COMMAND: {reply:?}"));
            }
            Some(KnownCatalog {
                catalog: catalog?.into(),
                digest: xxhash_rust::xxh3::xxh3_64(reply.frame()),
                source: identity.run_id.clone(),
                fetched_at: sent_at,
            })
        });
        let view = view.map(|index| text(replies.get(index))).transpose()?;
        let answer = ServerAnswer {
            identity,
            replication,
            round_trip,
            markers,
            view: view.map(|text| View::parse(text, node.address())),
            complaint,
        };
        Ok((Answer::Server(Box::new(answer)), catalog))
    }
}

fn check_mode(identity: &Identity, node: &Node) -> Result<(), Error> {
    match (identity.mode.as_str(), node.is_cluster) {
        ("sentinel", _) => Err(unfit("it is a sentinel; list it under `sentinel`")),
        ("cluster", false) => Err(unfit("it is a Cluster node; list it under `cluster`")),
        ("standalone", true) => Err(unfit("it is no Cluster node; list it under `nodes`")),
        _ => Ok(()),
    }
}

fn unfit(reason: &str) -> Error {
    Error::Refused(OwnedReply::error(reason))
}

fn checked(reply: Option<Reply<'_>>) -> Result<Reply<'_>, Error> {
    match reply.ok_or(Error::Closed)? {
        refusal if refusal.is_error() => Err(Error::Refused(refusal.to_owned())),
        reply => Ok(reply),
    }
}

fn text(reply: Option<Reply<'_>>) -> Result<&str, Error> {
    let text = checked(reply)?.text();
    text.ok_or_else(|| unfit("it does not answer as Redis does"))
}
