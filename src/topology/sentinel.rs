//! What a sentinel believes about one master and its replicas.

use std::net::IpAddr;

use crate::config::Address;
use crate::resp::{Replies, Reply, Requests};

#[derive(Clone, Debug, PartialEq)]
pub struct Opinion {
    /// Of two opinions, the one with the higher epoch is newer.
    pub epoch: u64,
    pub master: Address,
    /// The replica that this sentinel is promoting. It becomes `master` only when the sentinel
    /// next polls it, up to a second later.
    pub promoted: Option<Address>,
    /// The master and the replicas.
    pub servers: Vec<Server>,
    /// How many sentinels watch the master, and how many must agree that it is down.
    pub sentinels: usize,
    pub quorum: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    pub address: Address,
    /// For placing it by `networks`. `None` for a host name that has not been resolved.
    pub ip: Option<IpAddr>,
}

impl Opinion {
    pub fn request(name: &str) -> Requests {
        let mut requests = Requests::new();
        for question in ["GET-MASTER-ADDR-BY-NAME", "MASTER", "REPLICAS"] {
            requests.push_args(&["SENTINEL", question, name]);
        }
        requests
    }

    pub fn parse(replies: &Replies) -> Option<Opinion> {
        let (current, details, replicas) = (replies.get(0)?, replies.get(1)?, replies.get(2)?);
        let master = address(current.item(0)?, current.item(1)?)?;
        let number = |name| u64::try_from(details.field(name)?.int()?).ok();
        let mut addresses: Vec<Address> = replicas.items().filter_map(address_of).collect();
        addresses.extend(address_of(details));
        addresses.push(master.clone());
        addresses.sort();
        addresses.dedup();
        Some(Opinion {
            epoch: number("config-epoch")?,
            master,
            promoted: replicas.items().find(is_promoted).and_then(address_of),
            servers: addresses
                .into_iter()
                .map(|address| Server {
                    ip: address.ip(),
                    address,
                })
                .collect(),
            sentinels: number("num-other-sentinels")? as usize + 1,
            quorum: number("quorum")? as usize,
        })
    }
}

fn is_promoted(replica: &Reply<'_>) -> bool {
    let flags = replica.field("flags").and_then(Reply::text);
    flags.is_some_and(|flags| flags.split(',').any(|flag| flag == "promoted"))
}

/// The address in an entry of `SENTINEL MASTER` or `SENTINEL REPLICAS`.
pub fn address_of(instance: Reply<'_>) -> Option<Address> {
    address(instance.field("ip")?, instance.field("port")?)
}

/// Port 0 is something that reads the replication stream without being a server.
fn address(host: Reply<'_>, port: Reply<'_>) -> Option<Address> {
    let port = u16::try_from(port.int()?).ok().filter(|&port| port != 0)?;
    Some(Address::tcp(host.text()?, port))
}
