//! `CLIENT INFO`, `LIST` and `KILL`: showing the proxy's clients, and picking among them.

use std::io::Write;

use super::client::SYNTAX_ERROR;
use crate::config::Address;
use crate::proxy::server::{Client, Description};
use crate::proxy::session::Session;
use crate::resp::{OwnedReply, Protocol, Request, encode, parse_int};

enum Filter<'a> {
    Id(u64),
    Peer(&'a [u8]),
    Local(&'a [u8]),
    User(&'a [u8]),
    /// `None` for masters and replicas, which no client of the proxy is.
    Subscribed(Option<bool>),
    OlderThan(u64),
}

impl<'a> Filter<'a> {
    fn parse(name: &[u8], value: &'a [u8]) -> Result<Self, String> {
        let positive = || {
            parse_int(value)
                .and_then(|number| u64::try_from(number).ok())
                .filter(|&number| number > 0)
        };
        Ok(match name.to_ascii_lowercase().as_slice() {
            b"id" => Self::Id(positive().ok_or("ERR client-id should be greater than 0")?),
            b"maxage" => Self::OlderThan(positive().ok_or("ERR maxage should be greater than 0")?),
            b"addr" => Self::Peer(value),
            b"laddr" => Self::Local(value),
            b"user" => Self::User(value),
            b"type" => Self::Subscribed(match value.to_ascii_lowercase().as_slice() {
                b"normal" => Some(false),
                b"pubsub" => Some(true),
                b"master" | b"primary" | b"slave" | b"replica" => None,
                _ => {
                    return Err(format!(
                        "ERR Unknown client type '{}'",
                        String::from_utf8_lossy(value)
                    ));
                }
            }),
            _ => return Err(SYNTAX_ERROR.to_owned()),
        })
    }

    fn matches(&self, client: &Client) -> bool {
        match *self {
            Self::Id(id) => client.id == id,
            Self::Peer(address) => shown(&client.peer).as_bytes() == address,
            Self::Local(address) => shown(&client.local).as_bytes() == address,
            Self::User(user) => client.description().user() == user,
            Self::Subscribed(wanted) => wanted == Some(client.description().is_subscribed()),
            Self::OlderThan(seconds) => client.connected.elapsed().as_secs() >= seconds,
        }
    }
}

impl Session {
    pub(super) fn client_info(&self) -> OwnedReply {
        self.lines([&*self.client].into_iter())
    }

    pub(super) fn client_list(&self, request: Request<'_>) -> OwnedReply {
        let registry = &self.worker.shared.clients;
        let clients = match request.len() {
            2 => registry.all(),
            4.. if request.is(2, "id") => match request
                .args()
                .skip(3)
                .map(parse_int)
                .collect::<Option<Vec<_>>>()
            {
                Some(ids) => ids
                    .into_iter()
                    .filter_map(|id| registry.get(id as u64))
                    .collect(),
                None => return OwnedReply::error("ERR Invalid client ID"),
            },
            4 if request.is(2, "type") => match Filter::parse(b"type", request.arg(3)) {
                Ok(filter) => registry
                    .all()
                    .into_iter()
                    .filter(|client| filter.matches(client))
                    .collect(),
                Err(error) => return OwnedReply::error(&error),
            },
            _ => return OwnedReply::error(SYNTAX_ERROR),
        };
        self.lines(clients.iter().map(|client| &**client))
    }

    fn lines<'a>(&self, clients: impl Iterator<Item = &'a Client>) -> OwnedReply {
        let mut text = Vec::new();
        clients.for_each(|client| describe(&mut text, client));
        OwnedReply::build(|out| encode::text(out, self.profile.protocol, &text))
    }

    pub(super) fn client_kill(&mut self, request: Request<'_>) -> OwnedReply {
        if request.len() == 3 {
            return match self.kill_matching(&[Filter::Peer(request.arg(2))], false) {
                0 => OwnedReply::error("ERR No such client"),
                _ => OwnedReply::ok(),
            };
        }
        let (mut filters, mut skip_me) = (Vec::new(), true);
        for at in (2..request.len()).step_by(2) {
            match request.get(at + 1) {
                Some(_)
                    if request.is(at, "skipme")
                        && (request.is(at + 1, "yes") || request.is(at + 1, "no")) =>
                {
                    skip_me = request.is(at + 1, "yes");
                }
                Some(value) => match Filter::parse(request.arg(at), value) {
                    Ok(filter) => filters.push(filter),
                    Err(error) => return OwnedReply::error(&error),
                },
                None => return OwnedReply::error(SYNTAX_ERROR),
            }
        }
        OwnedReply::int(self.kill_matching(&filters, skip_me))
    }

    fn kill_matching(&mut self, filters: &[Filter<'_>], skip_me: bool) -> i64 {
        let registry = &self.worker.shared.clients;
        let mut killed = 0;
        for client in registry
            .all()
            .iter()
            .filter(|client| filters.iter().all(|filter| filter.matches(client)))
        {
            match client.id == self.client.id {
                true if skip_me => continue,
                true => self.closing = true,
                false => registry.kill(client),
            }
            killed += 1;
        }
        killed
    }

    /// Redis ends the connections of a deleted user, also those that are idle.
    pub(super) fn kill_users<'a>(&mut self, users: impl Iterator<Item = &'a [u8]>) {
        for user in users {
            self.kill_matching(&[Filter::User(user)], false);
        }
    }
}

fn shown(address: &Address) -> String {
    match address {
        Address::Unix(path) => format!("{}:0", path.display()),
        tcp => tcp.to_string(),
    }
}

fn flags(client: &Client, description: &Description) -> String {
    let all = [
        ('O', description.monitors),
        ('P', description.is_subscribed()),
        ('x', description.queued.is_some()),
        ('b', description.blocked),
        ('t', description.tracks),
        ('U', matches!(client.peer, Address::Unix(_))),
    ];
    let set: String = all
        .iter()
        .filter(|(_, is_set)| *is_set)
        .map(|(flag, _)| flag)
        .collect();
    if set.is_empty() { "N".to_owned() } else { set }
}

/// Client libraries parse all of Redis's fields, so those that mean nothing here are 0.
fn describe(out: &mut Vec<u8>, client: &Client) {
    let description = client.description().clone();
    let text = String::from_utf8_lossy;
    let [sub, psub, ssub] = description.subscriptions;
    let _infallible = writeln!(
        out,
        "id={} addr={} laddr={} fd=-1 name={} age={} idle={} flags={} db={} sub={sub} psub={psub} ssub={ssub} multi={} \
         qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd={} user={} \
         redir={} resp={} lib-name={} lib-ver={}",
        client.id,
        shown(&client.peer),
        shown(&client.local),
        text(&description.name),
        client.connected.elapsed().as_secs(),
        description.last_active.elapsed().as_secs(),
        flags(client, &description),
        description.db,
        description.queued.map_or(-1, |queued| queued as i64),
        description.last_command.name(),
        text(description.user()),
        description
            .redirect
            .map_or(i64::from(description.tracks) - 1, |id| id as i64),
        if description.protocol == Protocol::Resp3 {
            3
        } else {
            2
        },
        text(&description.lib_name),
        text(&description.lib_version),
    );
}
