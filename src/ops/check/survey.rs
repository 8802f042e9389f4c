//! Asking one server about itself.

use std::net::{SocketAddr, UdpSocket};

use super::permissions;
use crate::backend::{Connection, Endpoint, Error, Patience, Profile};
use crate::config::{Address, Discovery, Settings};
use crate::topology::report::Info;
use crate::topology::{NodeStatus, Role};

pub struct Server {
    pub dc: String,
    pub address: Address,
    pub is_sentinel: bool,
    pub facts: Result<Facts, Obstacle>,
}

pub struct Facts {
    /// The reply to `INFO`.
    pub info: String,
    /// What the proxy needs and its login may not run.
    pub forbidden: Vec<String>,
}

impl Facts {
    pub fn field(&self, name: &str) -> &str {
        Info(&self.info).get(name).unwrap_or_default()
    }
}

pub enum Obstacle {
    OwnListener,
    Failed(Error),
}

pub async fn visit(settings: &Settings, node: &NodeStatus) -> Server {
    let dc = settings
        .datacenters
        .get(&node.dc)
        .unwrap_or(settings.local());
    let sentinel = match &dc.discovery {
        Discovery::Sentinel(sentinel)
            if node.role == Role::Sentinel || sentinel.nodes.contains(&node.address) =>
        {
            Some(sentinel)
        }
        _ => None,
    };
    let (login, tls) = sentinel.map_or((&dc.login, &dc.tls), |own| (&own.login, &own.tls));
    let endpoint = Endpoint {
        address: node.address.clone(),
        tls: tls.clone(),
    };
    let patience = Patience::of(settings);
    let ask = async || {
        let mut connection =
            Connection::open(&endpoint, &Profile::of(login.clone()), patience).await?;
        let info = connection.call(&["INFO"]).await?;
        let info = info.view().text().unwrap_or_default().into();
        let forbidden = match sentinel {
            Some(_) => Vec::new(),
            None => permissions::forbidden(connection, settings, &dc.discovery).await?,
        };
        Ok(Facts { info, forbidden })
    };
    let facts = if is_own_listener(settings, &node.address).await {
        Err(Obstacle::OwnListener)
    } else {
        ask().await.map_err(Obstacle::Failed)
    };
    Server {
        dc: node.dc.clone(),
        address: node.address.clone(),
        is_sentinel: sentinel.is_some(),
        facts,
    }
}

/// Whether `address` is one of `listen` under another name. The proxy need not be running.
async fn is_own_listener(settings: &Settings, address: &Address) -> bool {
    let targets = resolve(address).await;
    // Only an address of this machine can be bound.
    let is_ours = |target: &SocketAddr| UdpSocket::bind((target.ip(), 0)).is_ok();
    for listener in &settings.listen {
        for own in resolve(listener).await {
            let mut same_port = targets.iter().filter(|target| target.port() == own.port());
            if same_port
                .any(|target| *target == own || (own.ip().is_unspecified() && is_ours(target)))
            {
                return true;
            }
        }
    }
    false
}

async fn resolve(address: &Address) -> Vec<SocketAddr> {
    let Address::Tcp { host, port } = address else {
        return Vec::new();
    };
    let found = tokio::net::lookup_host((host.as_str(), *port)).await;
    found.map(Iterator::collect).unwrap_or_default()
}
