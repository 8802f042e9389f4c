//! The state that a connection is put in before it carries commands.

use std::fmt;

use crate::config::Login;
use crate::resp::{Protocol, Requests};

/// What `AUTH` takes. A client's need not be text.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Credentials {
    pub username: Option<Vec<u8>>,
    pub password: Vec<u8>,
}

impl Credentials {
    /// Adds the `AUTH` command.
    pub fn authenticate(&self, requests: &mut Requests) {
        match &self.username {
            Some(username) => requests.push_args(&[b"AUTH".as_slice(), username, &self.password]),
            None => requests.push_args(&[b"AUTH".as_slice(), &self.password]),
        }
    }

    pub fn user(&self) -> &[u8] {
        self.username.as_deref().unwrap_or(b"default")
    }
}

impl From<Login> for Credentials {
    fn from(login: Login) -> Self {
        Self {
            username: login.username.map(String::into_bytes),
            password: login.password.expose().into(),
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:<secret>", self.user().escape_ascii())
    }
}

/// Only clients with equal profiles share a connection, so none runs as another user or database.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub login: Option<Credentials>,
    pub protocol: Protocol,
    pub db: u32,
    /// Lets a Cluster replica serve reads.
    pub readonly: bool,
}

impl Profile {
    /// RESP2 on database 0.
    pub fn of(login: Option<Login>) -> Self {
        Self {
            login: login.map(Credentials::from),
            ..Self::default()
        }
    }

    pub fn user(&self) -> &[u8] {
        self.login.as_ref().map_or(b"default", Credentials::user)
    }

    /// Adds the `AUTH` command, if there is a login.
    pub fn authenticate(&self, requests: &mut Requests) {
        self.login
            .iter()
            .for_each(|login| login.authenticate(requests));
    }

    pub(super) fn handshake(&self) -> Requests {
        let mut requests = Requests::new();
        self.authenticate(&mut requests);
        if self.protocol == Protocol::Resp3 {
            requests.push_args(&["HELLO", "3"]);
        }
        if self.db != 0 {
            requests.push_args(&["SELECT", &self.db.to_string()]);
        }
        if self.readonly {
            requests.push_args(&["READONLY"]);
        }
        requests
    }
}
