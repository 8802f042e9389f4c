//! `datacenters`: how to find and log in to each DC's servers.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

use super::values::FilePath;
use super::{Address, ClientTls, Login, Secret};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "DatacenterKeys")]
pub struct Datacenter {
    pub discovery: Discovery,
    /// A discovered node whose address is in one of these belongs to this DC.
    pub networks: Vec<IpNet>,
    pub login: Option<Login>,
    pub tls: Option<ClientTls>,
}

/// No list of addresses is empty.
#[derive(Clone, Debug, PartialEq)]
pub enum Discovery {
    Nodes(Vec<Address>),
    Sentinel(Sentinel),
    Cluster(Vec<Address>),
}

impl Discovery {
    /// The addresses in the file: servers, sentinels or cluster seeds.
    pub fn addresses(&self) -> &[Address] {
        match self {
            Discovery::Nodes(nodes) | Discovery::Cluster(nodes) => nodes,
            Discovery::Sentinel(sentinel) => &sentinel.nodes,
        }
    }

    /// The key that selects it.
    pub fn key(&self) -> &'static str {
        match self {
            Discovery::Nodes(_) => "nodes",
            Discovery::Sentinel(_) => "sentinel",
            Discovery::Cluster(_) => "cluster",
        }
    }
}

/// The login and TLS here are for the sentinels themselves, not for the servers they name.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "SentinelKeys")]
pub struct Sentinel {
    pub name: String,
    pub nodes: Vec<Address>,
    pub login: Option<Login>,
    pub tls: Option<ClientTls>,
}

#[derive(Deserialize)]
struct DatacenterKeys {
    nodes: Option<Vec<Address>>,
    sentinel: Option<Sentinel>,
    cluster: Option<Vec<Address>>,
    #[serde(default)]
    networks: Vec<Network>,
    username: Option<String>,
    password: Option<Secret>,
    password_file: Option<FilePath>,
    tls: Option<ClientTls>,
}

impl TryFrom<DatacenterKeys> for Datacenter {
    type Error = String;

    fn try_from(keys: DatacenterKeys) -> Result<Datacenter, String> {
        let discovery = match (keys.nodes, keys.sentinel, keys.cluster) {
            (Some(nodes), None, None) => Discovery::Nodes(nodes),
            (None, Some(sentinel), None) => Discovery::Sentinel(sentinel),
            (None, None, Some(seeds)) => Discovery::Cluster(seeds),
            _ => return Err("needs exactly one of `nodes`, `sentinel` and `cluster`".into()),
        };
        Ok(Datacenter {
            discovery,
            networks: keys.networks.into_iter().map(|network| network.0).collect(),
            login: Login::from_keys(keys.username, keys.password, keys.password_file)?,
            tls: keys.tls,
        })
    }
}

#[derive(Deserialize)]
struct SentinelKeys {
    name: String,
    nodes: Vec<Address>,
    username: Option<String>,
    password: Option<Secret>,
    password_file: Option<FilePath>,
    tls: Option<ClientTls>,
}

impl TryFrom<SentinelKeys> for Sentinel {
    type Error = String;

    fn try_from(keys: SentinelKeys) -> Result<Sentinel, String> {
        Ok(Sentinel {
            name: keys.name,
            nodes: keys.nodes,
            login: Login::from_keys(keys.username, keys.password, keys.password_file)?,
            tls: keys.tls,
        })
    }
}

/// A CIDR block, or one address.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Network, String> {
        text.parse::<IpNet>()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map(|network| Network(network.trunc()))
            .map_err(|_| format!("`{text}` is not a network; write it like 10.3.0.0/16"))
    }
}
