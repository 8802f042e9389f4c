//! `CLUSTER`: to a client that asks, the proxy is a Cluster of one node, so it stays with the proxy.

use crate::command::Spec;
use crate::config::Address;
use crate::proxy::session::Session;
use crate::proxy::wave::Place;
use crate::resp::{OwnedReply, Protocol, Request, SLOTS, encode};

const LAST_SLOT: i64 = SLOTS as i64 - 1;

impl Session {
    pub(super) async fn cluster(&mut self, request: Request<'_>, spec: &Spec) -> OwnedReply {
        if !self.view.routes.write.is_cluster {
            return self.forward(request).await;
        }
        let (host, port) = match &self.client.local {
            Address::Tcp { host, port } => (host.clone(), *port),
            Address::Unix(_) => (String::new(), 0),
        };
        let id = sha1_smol::Sha1::from(self.client.local.to_string())
            .digest()
            .to_string();
        let protocol = self.profile.protocol;
        let text =
            |text: String| OwnedReply::build(|out| encode::text(out, protocol, text.as_bytes()));
        match &*spec.name {
            "readonly" | "readwrite" | "asking" => OwnedReply::ok(),
            "cluster" | "cluster|keyslot" | "cluster|help" => self.forward(request).await,
            "cluster|countkeysinslot" => {
                let slot = request
                    .int(2)
                    .and_then(|slot| u16::try_from(slot).ok())
                    .filter(|&slot| i64::from(slot) <= LAST_SLOT);
                self.forward_to(request, slot, Place::Primary).await
            }
            "cluster|myid" => OwnedReply::build(|out| encode::bulk(out, id.as_bytes())),
            "cluster|slots" => OwnedReply::build(|out| slots(out, &host, port, &id)),
            "cluster|shards" => OwnedReply::build(|out| shards(out, protocol, &host, port, &id)),
            "cluster|nodes" => text(format!(
                "{id} {host}:{port}@{port} myself,master - 0 0 1 connected 0-{LAST_SLOT}\n"
            )),
            "cluster|info" => text(format!(
                "cluster_state:ok\r\ncluster_slots_assigned:{SLOTS}\r\ncluster_slots_ok:{SLOTS}\r\ncluster_slots_pfail:0\r\n\
                 cluster_slots_fail:0\r\ncluster_known_nodes:1\r\ncluster_size:1\r\ncluster_current_epoch:1\r\ncluster_my_epoch:1\r\n"
            )),
            name => OwnedReply::error(&format!(
                "ERR the command '{name}' is not allowed through Twinspan; send it to a node itself"
            )),
        }
    }
}

fn slots(out: &mut Vec<u8>, host: &str, port: u16, id: &str) {
    encode::array(out, 1);
    encode::array(out, 3);
    encode::int(out, 0);
    encode::int(out, LAST_SLOT);
    encode::array(out, 3);
    encode::bulk(out, host.as_bytes());
    encode::int(out, port.into());
    encode::bulk(out, id.as_bytes());
}

fn shards(out: &mut Vec<u8>, protocol: Protocol, host: &str, port: u16, id: &str) {
    let texts = [
        ("id", id),
        ("ip", host),
        ("endpoint", host),
        ("role", "master"),
        ("health", "online"),
    ];
    let numbers = [("port", port.into()), ("replication-offset", 0)];
    encode::array(out, 1);
    encode::map(out, protocol, 2);
    encode::bulk(out, b"slots");
    encode::array(out, 2);
    encode::int(out, 0);
    encode::int(out, LAST_SLOT);
    encode::bulk(out, b"nodes");
    encode::array(out, 1);
    encode::map(out, protocol, texts.len() + numbers.len());
    for (name, text) in texts {
        encode::bulk(out, name.as_bytes());
        encode::bulk(out, text.as_bytes());
    }
    for (name, number) in numbers {
        encode::bulk(out, name.as_bytes());
        encode::int(out, number);
    }
}
